"""Whisper, on windows that each hold several utterances of one speaker.

Voice activity detection finds the stretches of speech, so Whisper never hears an utterance of silence, noise or music.
A stretch that goes wrong in a shared window is decoded again, in the end alone. A fault that stays becomes its
utterance's status.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit

from shard_tools.layer import Row
from sstream.confidence.columns import WORD_CONFIDENCE, confidence_fields
from sstream.confidence.logistic import logit
from sstream.pretrained.faults import is_too_fast, loop_start
from sstream.pretrained.voice_activity import VoiceActivity
from sstream.pretrained.whisper import SAMPLE_RATE, Heard, Whisper, Word
from sstream.pretrained.windows import Stretch, pack_windows, speech_stretches, split_words, window_audio
from sstream.status import UNUSABLE_AUDIO, Status
from sstream.steps.hypothesis import WORD_COLUMNS
from sstream.steps.recognisers.waveforms import Audio, WaveformRecogniser, words_row

_BATCH_WINDOWS, _BUFFER_SECONDS = 4, 600
_MIN_WORDS_A_SECOND = 0.5
_OWN_WEIGHT, _NEXT_WEIGHT, _FIRST_WORD_BONUS = 0.7, 0.25, 1.0
_DOUBTFUL, _NO_SPEECH = 0.3, 0.6
_OTHER_LANGUAGE, _OWN_LANGUAGE = 0.5, 0.05


class _Result(NamedTuple):
    """The words of one stretch."""

    stretch: Stretch
    words: list[Word]
    language: str
    status: Status

    @property
    def is_suspect(self) -> bool:
        """Whether the stretch may do better without its neighbours, which Whisper sometimes skips ahead to."""
        if self.status != Status.OK or len(self.words) < _MIN_WORDS_A_SECOND * (self.stretch.seconds - 1):
            return True
        return fmean(word.confidence for word in self.words) < _DOUBTFUL


@dataclass(frozen=True)
class WhisperRecogniser(WaveformRecogniser):
    @property
    def schema(self) -> pa.Schema:
        return pa.schema(WORD_COLUMNS | confidence_fields(WORD_CONFIDENCE) | {"language": pa.string()})

    @property
    def sample_rate(self) -> int:
        return SAMPLE_RATE

    def recognise_waveforms(self, utterances: Iterable[Audio]) -> Iterator[Row]:
        buffer: list[Audio] = []
        for audio in utterances:
            buffer.append(audio)
            if sum(len(each.waveform) for each in buffer) >= _BUFFER_SECONDS * SAMPLE_RATE:
                yield from self._rows(buffer)
                buffer = []
        yield from self._rows(buffer)

    def _rows(self, utterances: list[Audio]) -> Iterator[Row]:
        by_speaker: dict[str, list[Stretch]] = defaultdict(list)
        for number, (waveform, speaker, status) in enumerate(utterances):
            if status not in UNUSABLE_AUDIO:
                by_speaker[speaker] += speech_stretches(number, waveform, self._voice_activity(waveform))
        results: list[list[_Result]] = [[] for _ in utterances]
        windows = [window for stretches in by_speaker.values() for window in pack_windows(stretches)]
        while windows:
            again = []
            for window, found in zip(windows, self._decode(windows), strict=True):
                suspects = [result.stretch for result in found if len(window) > 1 and result.is_suspect]
                for result in found:
                    if len(window) == 1 or not result.is_suspect:
                        results[result.stretch.number].append(result)
                again += _smaller_windows(suspects, len(window))
            windows = again
        for audio, found in zip(utterances, results, strict=True):
            row = _row(sorted(found, key=lambda result: result.stretch.start))
            yield row if audio.status == Status.OK else row | {"status": audio.status}

    def _decode(self, windows: list[list[Stretch]]) -> Iterator[list[_Result]]:
        assert self.model.pretrained is not None
        for first in range(0, len(windows), _BATCH_WINDOWS):
            batch = windows[first : first + _BATCH_WINDOWS]
            heard = self._whisper.recognise(list(map(window_audio, batch)), self.model.pretrained.language)
            for window, each in zip(batch, heard, strict=True):
                yield [_judge(*pair, each) for pair in zip(window, split_words(window, each.words), strict=True)]

    @cached_property
    def _whisper(self) -> Whisper:
        return Whisper(self.model)

    @cached_property
    def _voice_activity(self) -> VoiceActivity:
        return VoiceActivity()


def _smaller_windows(suspects: list[Stretch], before: int) -> list[list[Stretch]]:
    """Share out the suspect stretches of a window that held `before`, so that each try has fewer than the last."""
    halves = [suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]]
    return [window for window in ([suspects] if len(suspects) < before else halves) if window]


def _judge(stretch: Stretch, words: list[Word], heard: Heard) -> _Result:
    status, texts = Status.OK, [word.text for word in words]
    if (start := loop_start(texts)) is not None:
        status, words = Status.LOOPING, words[:start]
    elif is_too_fast(texts, stretch.seconds):
        status, words = Status.TOO_FAST, []
    elif not words:
        status = Status.EMPTY
    elif heard.no_speech > _NO_SPEECH and fmean(word.confidence for word in words) < _NO_SPEECH:
        status, words = Status.NO_SPEECH, []
    if heard.languages[heard.language] < _OWN_LANGUAGE and max(heard.languages.values()) > _OTHER_LANGUAGE:
        status = Status.WRONG_LANGUAGE
    return _Result(stretch, words, heard.language, status)


def _with_hindsight(words: list[Word]) -> list[Word]:
    """Turn the probabilities of words into confidences. The weights were fitted on accented English dev speech.

    Whisper writes from left to right, so a wrong word often shows only in how unlikely the next one is. The first word
    is less likely than it is right, since it has no context and its capital letter is a guess too.
    """
    odds = logit(np.array([word.confidence for word in words]))
    mixed = _OWN_WEIGHT * odds + _NEXT_WEIGHT * np.append(odds[1:], odds[-1:])
    mixed[:1] += _FIRST_WORD_BONUS
    return [word._replace(confidence=value) for word, value in zip(words, expit(mixed).tolist(), strict=True)]


def _row(results: list[_Result]) -> Row:
    """Join an utterance's stretches. One without speech does no harm to the others, and any other fault does."""
    words = [word for result in results for word in _with_hindsight(result.words)]
    row = words_row(*zip(*words, strict=True)) if words else words_row([], [], [], [])
    faults = [result.status for result in results if result.status not in (Status.OK, Status.NO_SPEECH)]
    language = max(results, key=lambda result: result.stretch.seconds).language if results else None
    return row | {"status": faults[0] if faults else Status.OK if words else Status.NO_SPEECH, "language": language}
