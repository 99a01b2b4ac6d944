"""Whisper, on windows that each hold several utterances of one speaker.

Voice activity detection finds the stretches of speech, so Whisper never hears an utterance of silence, noise or music.
A stretch that goes wrong in a shared window is decoded again, in the end alone. If it still has speech without words,
or a phrase in another language, it is cut there, and each part is decoded alone. A fault that stays becomes its
utterance's status.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit

from shard_tools.layer import Row
from sstream.confidence.logistic import logit
from sstream.layers.columns import WORDS_SCHEMA, words_row
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.coverage import Span, cut_around, halves, phrases, uncovered_speech
from sstream.pretrained.faults import is_too_fast, loop_start
from sstream.pretrained.voice_activity import STEP_SECONDS, VoiceActivity
from sstream.pretrained.whisper import SAMPLE_RATE, Heard, Whisper, Window, Word, likeliest_language
from sstream.pretrained.windows import Stretch, pack_windows, speech_stretches, split_words, window_audio, window_starts
from sstream.recognisers.recogniser import Recogniser, Speech, read_speech, with_status
from sstream.runner.phases import Work
from sstream.status import UNUSABLE_AUDIO, Status

_MAX_CUTS = 3
_MIN_WORDS_A_SECOND = 0.5
_OWN_WEIGHT, _NEXT_WEIGHT, _FIRST_WORD_BONUS = 0.7, 0.25, 1.0
_DOUBTFUL, _NO_SPEECH = 0.3, 0.6


class _Attempt(NamedTuple):
    """A window to decode. `language` is that of the last attempt, and `cuts` says how often its stretch was cut."""

    stretches: list[Stretch]
    language: str | None = None
    cuts: int = 0

    @property
    def window(self) -> Window:
        spans = [
            (start + first * STEP_SECONDS, start + end * STEP_SECONDS)
            for stretch, start in zip(self.stretches, window_starts(self.stretches), strict=False)
            for first, end in phrases(stretch)
        ]
        return Window(window_audio(self.stretches), spans, self.language)


class _Result(NamedTuple):
    """The words of one stretch. `parts` is how to cut the stretch, if Whisper has missed some of it."""

    stretch: Stretch
    words: list[Word]
    language: str
    status: Status
    parts: list[Stretch]

    @property
    def is_suspect(self) -> bool:
        """Whether the stretch may do better without its neighbours, which Whisper sometimes skips ahead to."""
        if self.status != Status.OK or len(self.words) < _MIN_WORDS_A_SECOND * (self.stretch.seconds - 1):
            return True
        return _mean_probability(self.words) < _DOUBTFUL


@dataclass(frozen=True)
class WhisperRecogniser(Recogniser):
    model: PretrainedModel

    schema = WORDS_SCHEMA.append(pa.field("language", pa.string()))
    batch_seconds = 600  # Only the stretches of one batch can share a window.

    def prepare(self, utterances: Iterable[Speech]) -> Iterator[Work]:
        for speech in utterances:
            waveform, status = read_speech(speech, SAMPLE_RATE)
            stretches = (
                [] if status in UNUSABLE_AUDIO else speech_stretches(0, waveform, self._voice_activity(waveform))
            )
            yield Work((speech.speaker, stretches), len(waveform) / SAMPLE_RATE, status)

    def forward(self, batch: list[tuple[str, list[Stretch]]]) -> list[list[_Result]]:
        by_speaker: dict[str, list[Stretch]] = defaultdict(list)
        for number, (speaker, stretches) in enumerate(batch):
            by_speaker[speaker] += [stretch._replace(number=number) for stretch in stretches]
        results: list[list[_Result]] = [[] for _ in batch]
        attempts = [_Attempt(window) for stretches in by_speaker.values() for window in pack_windows(stretches)]
        while attempts:
            again = []
            windows = [attempt.window for attempt in attempts]
            for attempt, heard in zip(
                attempts, self._whisper.recognise(windows, self.model.origin.language), strict=True
            ):
                settled, retries = _review(attempt, heard)
                again += retries
                for result in settled:
                    results[result.stretch.number].append(result)
            attempts = again
        return results

    def finish(self, results: list[_Result], audio_status: Status, /) -> Row:
        return with_status(_row(sorted(results, key=lambda result: result.stretch.start)), audio_status)

    @cached_property
    def _whisper(self) -> Whisper:
        return Whisper(self.model, self.runtime)

    @cached_property
    def _voice_activity(self) -> VoiceActivity:
        return VoiceActivity()


def _review(attempt: _Attempt, heard: Heard) -> tuple[list[_Result], list[_Attempt]]:
    """Return the results of a window that stand, and the attempts at the rest of it."""
    results = list(_results(attempt.stretches, heard))
    if len(results) > 1:
        suspects = [result.stretch for result in results if result.is_suspect]
        retries = [_Attempt(window, heard.language) for window in _smaller_windows(suspects, len(results))]
        return [result for result in results if not result.is_suspect], retries
    [result] = results
    if len(result.parts) > 1 and attempt.cuts < _MAX_CUTS:
        return [], [_Attempt([part], heard.language, attempt.cuts + 1) for part in result.parts]
    # Whisper invents a few words for what it cannot make out, once it hears nothing else.
    if attempt.cuts and result.status == Status.OK and _mean_probability(result.words) < _DOUBTFUL:
        return [result._replace(status=Status.MISSED_SPEECH)], []
    return [result], []


def _smaller_windows(suspects: list[Stretch], before: int) -> list[list[Stretch]]:
    """Share out the suspect stretches of a window that held `before`, so that each try has fewer than the last."""
    middle = len(suspects) // 2
    return [each for each in ([suspects] if len(suspects) < before else [suspects[:middle], suspects[middle:]]) if each]


def _results(stretches: list[Stretch], heard: Heard) -> Iterator[_Result]:
    languages, words = iter(heard.phrase_languages), split_words(stretches, heard.words)
    last_reached = max((n for n, own in enumerate(words) if own), default=0)
    of_window = likeliest_language(heard.languages, heard.language)
    for n, stretch in enumerate(stretches):
        spans = phrases(stretch)
        found = [likeliest_language(each, of_window) for each in islice(languages, len(spans))]
        is_cut_short = heard.ran_out_of_tokens and n >= last_reached
        yield _judge(stretch, words[n], heard, dict(zip(spans, found, strict=True)), is_cut_short)


def _judge(
    stretch: Stretch, words: list[Word], heard: Heard, languages: dict[Span, str], is_cut_short: bool
) -> _Result:
    """Look for faults in a stretch's words. `languages` has the language of each of its phrases."""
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
        return _Result(stretch, words, _longest(languages.items()), Status.WRONG_LANGUAGE, parts)
    return _Result(stretch, words, heard.language, status, parts)


def _mean_probability(words: list[Word]) -> float:
    return fmean(word.confidence for word in words)


def _longest(languages: Iterable[tuple[tuple[float, float], str]]) -> str:
    """Return the language that is spoken for longest, given spans of time with their languages."""
    totals: dict[str, float] = defaultdict(float)
    for (start, end), language in languages:
        totals[language] += end - start
    return max(totals, key=totals.__getitem__)


def _with_confidences(words: list[Word]) -> list[Word]:
    """Turn the probabilities of words into confidences. The weights were fitted on accented English dev speech.

    Whisper writes from left to right, so a wrong word often shows only in how unlikely the next one is. The first word
    is less likely than it is right, since it has no context and its capital letter is a guess too.
    """
    odds = logit(np.array([word.confidence for word in words]))
    mixed = _OWN_WEIGHT * odds + _NEXT_WEIGHT * np.append(odds[1:], odds[-1:])
    mixed[:1] += _FIRST_WORD_BONUS
    return [word._replace(confidence=value) for word, value in zip(words, expit(mixed).tolist(), strict=True)]


def _row(results: list[_Result]) -> Row:
    """Join an utterance's stretches. A brief one that Whisper took for no speech does no harm to the others."""
    words = [word for result in results for word in _with_confidences(result.words)]
    row = words_row(*zip(*words, strict=True)) if words else words_row([], [], [], [])
    faults = [result.status for result in results if result.status not in (Status.OK, Status.NO_SPEECH)]
    if words and any(uncovered_speech(result.stretch, []) for result in results if result.status == Status.NO_SPEECH):
        faults.append(Status.MISSED_SPEECH)
    language = _longest(((0, result.stretch.seconds), result.language) for result in results) if results else None
    return row | {"status": faults[0] if faults else Status.OK if words else Status.NO_SPEECH, "language": language}
