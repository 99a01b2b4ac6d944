"""Undo the ways in which captions show the same words more than once.

    rolling    each cue repeats the last lines of the cue before it, as on YouTube and in live television
    growing    each cue adds words to the last line, or underlines its next word, as Whisper's `--highlight_words` does
    lingering  each cue stays until the one after the next starts, as in YouTube's own SRT

A speaker can repeat a line too, so lines are dropped only from a file in which many cues repeat lines.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

from shard_tools.sources.timed.cue import Cue

_INSTANT_SECONDS = 0.05


class Caption(NamedTuple):
    """A cue with its lines. In YouTube's captions, a line with the times of its words is always new."""

    cue: Cue
    lines: list[str]
    have_word_times: list[bool]
    underline: int  # where the underlined word starts, or -1


def said_once(captions: list[Caption]) -> list[Cue]:
    """Return cues that have each line once, at the time when it first appears."""
    rolls = _rolls(captions)
    cues = [caption.cue for caption in captions[:1]]
    underline = captions[0].underline if captions else -1
    for before, caption in pairwise(captions):
        cue = caption.cue
        moves_underline = caption.underline > underline or caption.underline < 0 <= before.underline
        if moves_underline and _follows(before, caption) and caption.lines == before.lines:
            cues[-1], underline = cues[-1]._replace(end=cue.end), max(underline, caption.underline)
            continue
        underline = caption.underline
        if not rolls:
            cues.append(cue)
        elif added := _added_words(before, caption):
            cues[-1] = cues[-1]._replace(end=cue.end, text=f"{cues[-1].text}{added}".strip())
        else:
            cues.append(cue._replace(text=" ".join(caption.lines[_carried_lines(before, caption) :])))
    return without_lingering(cues)


def _rolls(captions: list[Caption]) -> bool:
    pairs = [(before, caption) for before, caption in pairwise(captions) if caption.lines]
    flashes = sum(_is_flash(caption) and _carried_lines(before, caption) > 0 for before, caption in pairs)
    moves = sum(
        caption.lines != before.lines and bool(_carried_lines(before, caption) or _added_words(before, caption))
        for before, caption in pairs
    )
    if flashes or any(any(caption.have_word_times) for caption in captions):
        return 10 * (flashes + moves) >= len(pairs)
    return moves > 1 and 3 * moves >= len(pairs)


def _carried_lines(before: Caption, caption: Caption) -> int:
    """Return how many of a caption's first lines were on the screen before. If it can have a new line, it has one."""
    if any(caption.have_word_times[:1]):
        return 0
    counts = [*range(len(caption.lines) - 1, 0, -1)]
    if _follows(before, caption) or _is_flash(caption):
        counts.append(len(caption.lines))
    return next((count for count in counts if caption.lines[:count] == before.lines[-count:]), 0)


def _added_words(before: Caption, caption: Caption) -> str:
    """Return the words that a caption adds to the last line of the one before it, if it changes nothing else."""
    if not before.lines or len(caption.lines) != len(before.lines) or caption.lines[:-1] != before.lines[:-1]:
        return ""
    grows = caption.lines[-1].startswith(before.lines[-1] + " ") and _follows(before, caption)
    is_new_line = _is_flash(before) or _carried_lines(before, caption) > 0
    return caption.lines[-1].removeprefix(before.lines[-1]) if grows and not is_new_line else ""


def without_lingering(cues: list[Cue]) -> list[Cue]:
    """End each cue where the next starts, if many of them overlap the next and end where the one after that starts."""
    triples = list(zip(cues, cues[1:], cues[2:], strict=False))
    lingering = sum(
        first.start < second.start < first.end - _INSTANT_SECONDS and abs(first.end - third.start) < _INSTANT_SECONDS
        for first, second, third in triples
    )
    if 2 * lingering <= len(triples) or any(cue.speaker for cue in cues):
        return cues
    ends = [after.start if cue.start < after.start < cue.end else cue.end for cue, after in pairwise(cues)]
    return [cue._replace(end=end) for cue, end in zip(cues, [*ends, cues[-1].end], strict=True)]


def _follows(before: Caption, caption: Caption) -> bool:
    return abs(caption.cue.start - before.cue.end) < _INSTANT_SECONDS


def _is_flash(caption: Caption) -> bool:
    return caption.cue.end - caption.cue.start < _INSTANT_SECONDS
