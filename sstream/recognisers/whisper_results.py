"""Judge the words that Whisper gives a stretch of speech, choose among several attempts at it, and make a row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, islice
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from shard_tools.layer import Row
from sstream.confidence.logistic import logit
from sstream.layers.columns import words_row
from sstream.pretrained.coverage import Span, cut_around, halves, phrases, uncovered_speech
from sstream.pretrained.faults import is_too_fast, loop_start
from sstream.pretrained.whisper import Heard, Word, likeliest_language
from sstream.pretrained.windows import Stretch, split_words
from sstream.status import Status

_MIN_WORDS_A_SECOND = 0.5
_OWN_WEIGHT, _NEXT_WEIGHT, _FIRST_WORD_BONUS = 0.7, 0.25, 1.0
_DOUBTFUL, _NO_SPEECH = 0.3, 0.6


class Result(NamedTuple):
    """The words of one stretch, decoded in `language`. `parts` is how to cut the stretch for another attempt."""

    stretch: Stretch
    words: list[Word]
    language: str
    word_status: Status
    """The status that the stretch has if `language` is right."""
    parts: list[Stretch]
    heard_language: str | None = None
    """If some of the stretch sounds like another language, this is the language that is spoken for longest."""

    @property
    def status(self) -> Status:
        return Status.WRONG_LANGUAGE if self.heard_language else self.word_status

    @property
    def has_doubtful_words(self) -> bool:
        return _mean_probability(self.words) < _DOUBTFUL

    @property
    def is_suspect(self) -> bool:
        """Whether the stretch may do better without its neighbours, which Whisper sometimes skips ahead to."""
        has_few_words = len(self.words) < _MIN_WORDS_A_SECOND * (self.stretch.seconds - 1)
        return self.status != Status.OK or has_few_words or self.has_doubtful_words


def judge_window(stretches: Sequence[Stretch], heard: Heard) -> Iterator[Result]:
    """Share out a window's words among its stretches, and look for faults in each."""
    languages, words = iter(heard.phrase_languages), split_words(stretches, heard.words)
    last_reached = max((n for n, own in enumerate(words) if own), default=0)
    of_window = likeliest_language(heard.languages, heard.language)
    loop = loop_start([word.text for word in heard.words])
    for n, (stretch, words_so_far) in enumerate(zip(stretches, accumulate(map(len, words)), strict=True)):
        spans = phrases(stretch)
        found = [likeliest_language(each, of_window) for each in islice(languages, len(spans))]
        is_cut_short = heard.ran_out_of_tokens and n >= last_reached
        result = _judge(stretch, words[n], heard, dict(zip(spans, found, strict=True)), is_cut_short)
        # A loop can run on through several stretches, each of which gets too little of it to show it.
        is_in_loop = loop is not None and words_so_far > loop
        yield result._replace(word_status=Status.LOOPING) if is_in_loop else result


def _judge(stretch: Stretch, words: list[Word], heard: Heard, languages: dict[Span, str], is_cut_short: bool) -> Result:
    """`languages` has the language of each of the stretch's phrases."""
    texts, status, parts = [word.text for word in words], Status.OK, []
    if (start := loop_start(texts)) is not None:
        status, words = Status.LOOPING, words[:start]
    elif is_too_fast(texts, stretch.seconds):
        status, words = Status.TOO_FAST, []
    elif words and heard.no_speech > _NO_SPEECH and _mean_probability(words) < _NO_SPEECH:
        status, words = Status.NO_SPEECH, []
    elif is_cut_short:
        status, parts = Status.MISSED_SPEECH, halves(stretch)
    elif (missed := uncovered_speech(stretch, words)) or not words:
        status, parts = Status.MISSED_SPEECH, cut_around(stretch, missed)
    if foreign := [span for span, language in languages.items() if language != heard.language]:
        parts = cut_around(stretch, foreign) if len(foreign) < len(languages) else parts
        longest = _longest((language, end - first) for (first, end), language in languages.items())
        return Result(stretch, words, heard.language, status, parts, longest)
    return Result(stretch, words, heard.language, status, parts)


def with_better_words(results: list[Result], earlier: Result) -> list[Result]:
    """Return an utterance's results, with an earlier attempt at a stretch put back if it likely has more right words.

    A later attempt hears less context, so it often does worse if only an accent or slow speech raised the doubt. It
    still decides on the language, and on whether there is speech. If either attempt missed speech, that status stays.
    """
    later = [result for result in results if _is_within(result.stretch, earlier.stretch)]
    statuses = {result.word_status for result in later}
    if (
        earlier.word_status not in (Status.OK, Status.MISSED_SPEECH)
        or Status.NO_SPEECH in statuses
        or any(result.language != earlier.language for result in later)
        or _expected_right_words([earlier]) <= _expected_right_words(later)
    ):
        return results
    restored = earlier._replace(
        word_status=Status.MISSED_SPEECH if Status.MISSED_SPEECH in statuses else earlier.word_status,
        heard_language=_main_language(later) if any(result.heard_language for result in later) else None,
    )
    return [restored, *(result for result in results if not _is_within(result.stretch, earlier.stretch))]


def utterance_row(results: list[Result]) -> Row:
    """Join an utterance's stretches. A brief one that Whisper took for no speech does no harm to the others."""
    results = sorted(results, key=lambda result: result.stretch.start)
    words = [word for result in results for word in _with_confidences(result.words)]
    row = words_row(*zip(*words, strict=True)) if words else words_row([], [], [], [])
    faults = [result.status for result in results if result.status not in (Status.OK, Status.NO_SPEECH)]
    if words and any(uncovered_speech(result.stretch, []) for result in results if result.status == Status.NO_SPEECH):
        faults.append(Status.MISSED_SPEECH)
    language = _main_language(results) if results else None
    return row | {"status": faults[0] if faults else Status.OK if words else Status.NO_SPEECH, "language": language}


def _with_confidences(words: list[Word]) -> list[Word]:
    """Turn the probabilities of words into confidences. The weights were fitted on accented English dev speech.

    Whisper writes from left to right, so a wrong word often shows only in how unlikely the next one is. The first word
    is less likely than it is right, since it has no context and its capital letter is a guess too.
    """
    odds = logit(np.array([word.confidence for word in words]))
    mixed = _OWN_WEIGHT * odds + _NEXT_WEIGHT * np.append(odds[1:], odds[-1:])
    mixed[:1] += _FIRST_WORD_BONUS
    return [word._replace(confidence=value) for word, value in zip(words, expit(mixed).tolist(), strict=True)]


def _is_within(part: Stretch, whole: Stretch) -> bool:
    return whole.start < part.start + part.seconds / 2 < whole.start + whole.seconds


def _expected_right_words(results: list[Result]) -> float:
    return sum(word.confidence for result in results for word in result.words)


def _mean_probability(words: list[Word]) -> float:
    return fmean(word.confidence for word in words)


def _main_language(results: list[Result]) -> str:
    return _longest((result.heard_language or result.language, result.stretch.seconds) for result in results)


def _longest(durations: Iterable[tuple[str, float]]) -> str:
    """Return the language whose durations add up to the most."""
    totals: dict[str, float] = defaultdict(float)
    for language, duration in durations:
        totals[language] += duration
    return max(totals, key=totals.__getitem__)
