"""An utterance's words coloured by confidence, over the weights of their frames."""

from __future__ import annotations

import colorsys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rich.cells import cell_len
from rich.text import Text

_BARS = "·▁▂▃▄▅▆▇█"
_PAUSE_CELLS = 2


class Piece(NamedTuple):
    """A word, or a pause if `word` is empty. `start` is in seconds, and `weights` has one entry per frame."""

    word: str
    confidence: float | None
    start: float
    weights: list[float]

    @property
    def colour(self) -> str:
        """The colour for the confidence: from red through yellow to a green that is light enough for black text."""
        parts = (0.85,) * 3 if self.confidence is None else colorsys.hls_to_rgb(0.4 * self.confidence**2, 0.76, 0.75)
        return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def pieces(view: dict[str, Any]) -> Iterator[Piece]:
    """Split the result of `view_utterance` into words and the pauses between them."""
    weights, reached = view["weights"], 0
    step = view["seconds"] / max(len(weights), 1)
    for word, start, end, confidence in [*view["words"], ("", len(weights), len(weights), None)]:
        if weights[reached:start]:
            yield Piece("", None, reached * step, weights[reached:start])
        if word:
            yield Piece(word, confidence, start * step, weights[start:end] or [0.0])
        reached = end


def terminal_lines(view: dict[str, Any], width: int) -> Iterator[Text]:
    """Yield an utterance for the terminal, wrapped into groups of three lines: words, confidences and weights."""
    yield Text(f"{view['id']}  speaker {view['speaker']}, {view['seconds']:.2f} s, {view['status']}", style="bold")
    titles = ("words", view["confidence"] or "", "weight")
    margin = max(map(len, titles)) + 2
    lines: list[Text] = []
    for piece in pieces(view):
        number = "" if piece.confidence is None else f"{piece.confidence:.2f}"
        cells = max(cell_len(piece.word), len(number), _PAUSE_CELLS)
        if not lines or lines[0].cell_len + cells + 1 > width:
            yield from [*lines, Text()]
            lines = [Text().append(title.ljust(margin), style="dim") for title in titles]
        levels = np.interp(np.linspace(0, len(piece.weights) - 1, cells), range(len(piece.weights)), piece.weights)
        word = "".join(c if c.isprintable() else "?" for c in piece.word)
        lines[0].append(word + " " * (cells - cell_len(word)), style=f"black on {piece.colour}" if word else "")
        lines[1].append(number.ljust(cells))
        lines[2].append("".join(_BARS[int(np.ceil(level * (len(_BARS) - 1)))] for level in levels.clip(0, 1)))
        for line in lines:
            line.append(" ")
    yield from lines
