"""A pretrained transducer, such as Parakeet TDT, decoded greedily."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shard_tools.layer import Row
from sstream.lang.tokens import BROKEN_CHARACTER, Tokens, join_tokens, token_text
from sstream.layers.columns import words_row
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.coverage import uncovered_speech
from sstream.pretrained.languages import is_in_another_script
from sstream.pretrained.loading import sample_rate_of
from sstream.pretrained.transducer import Emissions, TransducerModel
from sstream.pretrained.voice_activity import SAMPLE_RATE, VoiceActivity
from sstream.pretrained.whisper import Word
from sstream.pretrained.windows import Stretch
from sstream.recognisers.recogniser import Recogniser, Speech, read_speech, with_status
from sstream.runner.phases import Prepared, Work
from sstream.status import UNUSABLE_AUDIO, Status

_GAP_TO_CHECK_SECONDS = 1.5


class _Decoded(NamedTuple):
    """It brings its tokens and frame length, since the actors that finish never load the network."""

    emissions: Emissions
    tokens: Tokens
    frame_seconds: float


@dataclass(frozen=True)
class TransducerRecogniser(Recogniser):
    """A transducer sometimes skips speech. So where it leaves a long gap, the voice activity detector listens.

    It cannot be told the language, and may write accented speech in another. Only a change of script shows that.
    """

    model: PretrainedModel

    sorts_by_length = True
    batch_seconds = 120

    def prepare(self, utterances: Iterable[Speech]) -> Iterator[Prepared]:
        rate = sample_rate_of(self.model)
        for waveform, status in (read_speech(each, rate) for each in utterances):
            is_usable = status not in UNUSABLE_AUDIO
            yield Work(waveform, len(waveform) / rate, (waveform, rate, status)) if is_usable else {"status": status}

    def forward(self, batch: list[np.ndarray]) -> list[_Decoded]:
        return [_Decoded(each, self._network.tokens, self._network.frame_seconds) for each in self._network(batch)]

    def finish(self, decoded: _Decoded, audio: tuple[np.ndarray, int, Status], /) -> Row:
        (waveform, rate, audio_status), words = audio, emitted_words(*decoded)
        row = words_row(*zip(*words, strict=True)) if words else words_row([], [], [], [])
        edges = [0.0, *(time for word in words for time in (word.start, word.end)), len(waveform) / rate]
        if rate == SAMPLE_RATE and np.diff(edges)[::2].max() >= _GAP_TO_CHECK_SECONDS:
            whole = Stretch(0, 0.0, waveform, self._voice_activity(waveform))
            if uncovered_speech(whole, words, _GAP_TO_CHECK_SECONDS):
                row["status"] = Status.MISSED_SPEECH
        if (language := self.model.origin.language) and is_in_another_script([word.text for word in words], language):
            row["status"] = Status.WRONG_LANGUAGE
        return with_status(row, audio_status)

    @cached_property
    def _network(self) -> TransducerModel:
        return TransducerModel(self.model, self.runtime)

    @cached_property
    def _voice_activity(self) -> VoiceActivity:
        return VoiceActivity()


def emitted_words(emissions: Emissions, tokens: Tokens, frame_seconds: float) -> list[Word]:
    """Join tokens into words. Punctuation stays in the text, and counts for neither time nor confidence.

    A word's confidence is the probability of its tokens and of the blanks before and among them.
    """
    spoken = np.flatnonzero(tokens.is_spoken[emissions.tokens])
    words, done = list[Word](), 0
    for steps in np.split(spoken, np.flatnonzero(tokens.starts_word[emissions.tokens[spoken]])):
        names = [tokens.names[token] for token in emissions.tokens[steps]]
        if not (text := join_tokens(names)):
            continue
        heard = [step for step, name in zip(steps, names, strict=True) if _is_heard(token_text(name))] or list(steps)
        counted = [step for step in range(done, heard[-1] + 1) if step in heard or step not in spoken]
        start, last = (float(emissions.frames[step]) for step in (heard[0], heard[-1]))
        end = last + max(int(emissions.durations[heard[-1]]), 1)
        confidence = float(np.exp(emissions.logprobs[counted].sum())) * (BROKEN_CHARACTER not in text)
        words.append(Word(text, start * frame_seconds, end * frame_seconds, confidence))
        done = heard[-1] + 1
    return words


def _is_heard(text: bytes) -> bool:
    """Tell whether a token writes a letter or a digit, or a part of a character."""
    return any(character.isalnum() or character == BROKEN_CHARACTER for character in text.decode(errors="replace"))
