"""Whisper, on windows that each hold several utterances of one speaker.

Voice activity detection finds the stretches of speech, so Whisper never hears an utterance of silence, noise or music.
A stretch that goes wrong in a shared window is decoded again, in the end alone. If it still has speech without words,
or a phrase in another language, it is cut there, and each part is decoded alone. The best attempt gives the words, and
a fault that stays becomes the utterance's status.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from shard_tools.layer import Row
from sstream.layers.columns import WORDS_SCHEMA
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.coverage import phrases
from sstream.pretrained.voice_activity import STEP_SECONDS, VoiceActivity
from sstream.pretrained.whisper import SAMPLE_RATE, Heard, Whisper, Window
from sstream.pretrained.windows import Stretch, pack_windows, speech_stretches, window_audio, window_starts
from sstream.recognisers.recogniser import Recogniser, Speech, read_speech, with_status
from sstream.recognisers.whisper_results import Result, judge_window, utterance_row, with_better_words
from sstream.runner.phases import Work
from sstream.status import UNUSABLE_AUDIO, Status

_MAX_CUTS = 3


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

    def forward(self, batch: list[tuple[str, list[Stretch]]]) -> list[list[Result]]:
        by_speaker: dict[str, list[Stretch]] = defaultdict(list)
        for number, (speaker, stretches) in enumerate(batch):
            by_speaker[speaker] += [stretch._replace(number=number) for stretch in stretches]
        results: list[list[Result]] = [[] for _ in batch]
        doubted: list[Result] = []
        attempts = [_Attempt(window) for stretches in by_speaker.values() for window in pack_windows(stretches)]
        while attempts:
            again = []
            windows = [attempt.window for attempt in attempts]
            for attempt, heard in zip(
                attempts, self._whisper.recognise(windows, self.model.origin.language), strict=True
            ):
                settled, own_doubted, retries = _review(attempt, heard)
                again += retries
                doubted += own_doubted
                for result in settled:
                    results[result.stretch.number].append(result)
            attempts = again
        for earlier in reversed(doubted):
            results[earlier.stretch.number] = with_better_words(results[earlier.stretch.number], earlier)
        return results

    def finish(self, results: list[Result], audio_status: Status, /) -> Row:
        return with_status(utterance_row(results), audio_status)

    @cached_property
    def _whisper(self) -> Whisper:
        return Whisper(self.model, self.runtime)

    @cached_property
    def _voice_activity(self) -> VoiceActivity:
        return VoiceActivity()


def _review(attempt: _Attempt, heard: Heard) -> tuple[list[Result], list[Result], list[_Attempt]]:
    """Return the results of a window that stand, those that are in doubt, and the next attempts at those."""
    results = list(judge_window(attempt.stretches, heard))
    if len(results) > 1:
        suspects = [result for result in results if result.is_suspect]
        windows = _smaller_windows([result.stretch for result in suspects], len(results))
        retries = [_Attempt(window, heard.language) for window in windows]
        return [result for result in results if not result.is_suspect], suspects, retries
    [result] = results
    if len(result.parts) > 1 and attempt.cuts < _MAX_CUTS:
        return [], [result], [_Attempt([part], heard.language, attempt.cuts + 1) for part in result.parts]
    # Whisper invents a few words for what it cannot make out, once it hears nothing else.
    if attempt.cuts and result.status == Status.OK and result.has_doubtful_words:
        return [result._replace(word_status=Status.MISSED_SPEECH)], [], []
    return [result], [], []


def _smaller_windows(suspects: list[Stretch], before: int) -> list[list[Stretch]]:
    """Share out the suspect stretches of a window that held `before`, so that each try has fewer than the last."""
    middle = len(suspects) // 2
    return [each for each in ([suspects] if len(suspects) < before else [suspects[:middle], suspects[middle:]]) if each]
