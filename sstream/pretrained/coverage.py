"""Find the speech that Whisper's words do not account for, and the pauses at which to cut it out.

Whisper's alignment gives every frame to some token, so speech that it skipped becomes part of the next word. A word
therefore covers only as long a time before its end as it could take to say.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage

from sstream.pretrained.voice_activity import STEP_SECONDS
from sstream.pretrained.whisper import Word
from sstream.pretrained.windows import SPEECH_FROM, Stretch

Span = tuple[int, int]
"""The first and the end step of a part of a stretch."""

# The longest that a word may take, in seconds. A capital after the first, or a digit, is often a word of its own.
_WORD_SECONDS, _LETTER_SECONDS, _SPELLED_SECONDS = 0.5, 0.1, 0.6
_EARLY_SECONDS, _LATE_SECONDS = 0.1, 0.2
_MIN_MISSED_SECONDS = 0.7
_PAUSE_BELOW, _MIN_PAUSE_STEPS = 0.35, 2
_MIN_PART_SECONDS, _MIN_PHRASE_SECONDS, _MIN_HALVED_SECONDS = 0.3, 2.0, 4.0


def uncovered_speech(stretch: Stretch, words: Sequence[Word], least_seconds: float = _MIN_MISSED_SECONDS) -> list[Span]:
    """Return the spans that have no word, and more speech than a breath or a filler."""
    times = stretch.start + (np.arange(len(stretch.speech)) + 0.5) * STEP_SECONDS
    is_uncovered = np.ones(len(times), bool)
    for word in words:
        start = max(word.start, word.end - _longest_seconds(word.text))
        is_uncovered &= (times < start - _EARLY_SECONDS) | (times > word.end + _LATE_SECONDS)
    spans = []
    for first, end in _runs(is_uncovered):
        spoken = first + np.flatnonzero(stretch.speech[first:end] > SPEECH_FROM)
        if len(spoken) * STEP_SECONDS >= least_seconds:
            spans.append((int(spoken[0]), int(spoken[-1]) + 1))
    return spans


def phrases(stretch: Stretch) -> list[Span]:
    """Divide a stretch at its pauses, the longest first, into spans with enough speech to tell their language."""
    edges = [0, len(stretch.speech)]
    for pause in _pauses(stretch):
        divided = sorted([*edges, pause])
        if all(_speech_seconds(stretch, *span) >= _MIN_PHRASE_SECONDS for span in pairwise(divided)):
            edges = divided
    return list(pairwise(edges))


def cut_around(stretch: Stretch, spans: Sequence[Span]) -> list[Stretch]:
    """Cut a stretch at the pauses nearest to the ends of the spans. Neighbouring spans stay together.

    If that makes no cut, the stretch is halved.
    """
    places = np.array([0, len(stretch.speech), *_pauses(stretch)])
    bounds = {first for first, _ in spans} ^ {end for _, end in spans}
    edges = sorted({0, len(stretch.speech), *(int(places[np.abs(places - bound).argmin()]) for bound in bounds)})
    return [stretch.part(*span) for span in pairwise(edges)] if len(edges) > 2 else halves(stretch)


def halves(stretch: Stretch) -> list[Stretch]:
    """Cut a stretch in two, at the best pause in its middle half. A short stretch stays whole."""
    if stretch.seconds < _MIN_HALVED_SECONDS:
        return [stretch]
    steps = len(stretch.speech)
    smoothed = ndimage.uniform_filter1d(stretch.speech, 2 * _MIN_PAUSE_STEPS + 1)
    cut = steps // 4 + int(smoothed[steps // 4 : 3 * steps // 4].argmin())
    return [stretch.part(0, cut), stretch.part(cut, steps)]


def _longest_seconds(word: str) -> float:
    spelled = sum(character.isupper() or character.isdigit() or character == "-" for character in word[1:])
    return _WORD_SECONDS + _LETTER_SECONDS * len(word) + _SPELLED_SECONDS * spelled


def _pauses(stretch: Stretch) -> list[int]:
    """Return the middle step of each pause that has speech on both sides, the longest pause first."""
    runs = sorted(_runs(stretch.speech < _PAUSE_BELOW), key=lambda run: run[0] - run[1])
    return [
        (first + end) // 2
        for first, end in runs
        if end - first >= _MIN_PAUSE_STEPS
        and min(_speech_seconds(stretch, 0, first), _speech_seconds(stretch, end, None)) >= _MIN_PART_SECONDS
    ]


def _speech_seconds(stretch: Stretch, first: int, end: int | None) -> float:
    return np.count_nonzero(stretch.speech[first:end] > SPEECH_FROM) * STEP_SECONDS


def _runs(flags: np.ndarray) -> list[Span]:
    return [(run.start, run.stop) for (run,) in ndimage.find_objects(ndimage.label(flags)[0])]
