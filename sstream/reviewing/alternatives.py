"""A layer's words with their times, and the other words that a lattice or a second layer has at those times."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, LayerShard
from shard_tools.text import strip_punctuation
from sstream.confidence.columns import column
from sstream.exports.selected_speech import TimedWord
from sstream.lang.scripts import join_words
from sstream.layers.info import AlignmentInfo, WordsInfo, read_symbols

_MOST_ALTERNATIVES, _LOWEST_POSTERIOR = 9, 0.001


def timed_words(layer: Layer, rows: LayerShard, number: int) -> list[TimedWord]:
    names, step = ("words", "word_starts", "word_ends", column("word")), WordsInfo.of(layer).frame_seconds
    words, starts, ends, confidences = (
        rows.value(name, number) if name in rows.table.column_names else None for name in names
    )
    columns = zip(words or (), starts or (), ends or (), confidences or repeat(None), strict=False)
    return [TimedWord(word, start * step, end * step, confidence) for word, start, end, confidence in columns]


def alternatives(layer: Layer, rows: LayerShard, second: Layer | None, shard: Shard, number: int) -> list[list[str]]:
    """Return a list for each word. The second layer's words come first, and then the lattice's by their posterior."""
    words = timed_words(layer, rows, number)
    found: list[list[str]] = [[] for _ in words]
    if second is not None and words:
        for other in timed_words(second, second.read(shard), number):
            shared = [min(word.end, other.end) - max(word.start, other.start) for word in words]
            found[int(np.argmax(shared))].append(other.word)
        found = [[join_words(own)] if own else [] for own in found]
    if "lattice" in rows.table.column_names and (data := rows.bulky("lattice", number)):
        found = [[*own, *more] for own, more in zip(found, _in_lattice(layer, data, words), strict=True)]
    return [
        [other for other in dict.fromkeys(own) if _plain(other) != _plain(word.word)][:_MOST_ALTERNATIVES]
        for word, own in zip(words, found, strict=True)
    ]


def _in_lattice(layer: Layer, data: bytes, words: list[TimedWord]) -> Iterator[list[str]]:
    """Yield the words on the arcs that cover the middle of each word."""
    from sstream.lattice.codec import decode_lattice
    from sstream.lattice.posteriors import arc_posteriors

    info, symbols = AlignmentInfo.of(layer), read_symbols(layer)
    lattice, new_words = symbols.whole_words(decode_lattice(data), info.scales)
    posteriors, times = arc_posteriors(lattice, info.scales), lattice.state_frames() * info.frame_seconds
    for word in words:
        middle = (word.start + word.end) / 2
        arcs = (times[lattice.source] <= middle) & (middle < times[lattice.target]) & (lattice.word > 0)
        sums = np.bincount(lattice.word[arcs], posteriors[arcs])
        yield symbols.names(
            (n for n in np.argsort(-sums)[: _MOST_ALTERNATIVES + 1] if sums[n] >= _LOWEST_POSTERIOR), new_words
        )


def _plain(word: str) -> str:
    return strip_punctuation(word).casefold().strip()
