"""A recogniser tells which words are in some audio, when, and how sure it is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location, Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.features.frontend import audio_status
from sstream.features.settings import FRAME_SECONDS
from sstream.lang.alphabet import Alphabet
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.layers.columns import WORDS_SCHEMA
from sstream.layers.info import WordsInfo
from sstream.models.model import Model
from sstream.runner.phases import GpuUse, Phases, Prepared, run_phases
from sstream.status import Status

Speller = Callable[[str], tuple[str, ...] | None]


class Speech(NamedTuple):
    """An utterance as the bytes of an audio file, with the name of its speaker."""

    audio: bytes
    speaker: str = ""


@dataclass(frozen=True)
class Recogniser(Phases, ABC):
    """The phases of decoding with one model. The defaults suit a network that takes waveforms and gives plain words."""

    model: Model

    takes_graph: ClassVar[bool] = False
    """Whether a lexicon and a language model can steer it. If so, it has `with_graph`."""

    @property
    def schema(self) -> pa.Schema:
        """The columns of its rows, which include those of `WORDS_SCHEMA`."""
        return WORDS_SCHEMA

    @property
    def frame_seconds(self) -> float:
        """The unit of the times in its rows."""
        return FRAME_SECONDS

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.FORWARD

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        """Check the model, and create the layer or open a half-done one."""
        values = {"frame_seconds": self.frame_seconds, "confidences": WORD_CONFIDENCE}
        return WordsInfo.create(corpus, place, "words", **values, **self.model.provenance)

    @abstractmethod
    def prepare(self, utterances: Iterable[Speech]) -> Iterable[Prepared]:
        """Prepare utterances for the forward phase. They are read one by one, so that few are in memory at a time."""

    def gather_speakers(self, layer: Layer, cluster: Cluster) -> Layer | None:
        """Make any pass over the whole corpus that must come before decoding, such as speaker adaptation."""
        return None

    def prepare_shard(
        self, corpus: Corpus, shard: Shard, numbers: Sequence[int], speakers: Layer | None
    ) -> Iterable[Prepared]:
        """Prepare these utterances of a shard. `speakers` is the result of `gather_speakers`."""
        utterances = corpus.utterances(shard)
        if not utterances[0].sample_rate:
            raise InputError(f"{corpus.location} holds features from feats.scp, and a pretrained model needs audio")
        audio = ShardAudio(corpus, shard, utterances)
        return self.prepare(Speech(audio[number], utterances[number].speaker) for number in numbers)

    def recognise(self, utterances: Iterable[Speech]) -> Iterator[Row]:
        """Run all phases in this process, and yield a row for each of one speaker's utterances."""
        return run_phases(self, self.prepare(utterances))

    @property
    def lexicon(self) -> Lexicon:
        """The words that it can pronounce without being told how."""
        return self.model.lexicon

    def speller(self, lexicon: Lexicon) -> Speller:
        """Return the function that spells a word in the model's own letters, or gives None if it cannot."""
        return Alphabet(frozenset(lexicon.phones)).spell

    def with_graph(self, folder: Location, lexicon: Lexicon, lm: NgramModel) -> Model:
        """Save the model with a graph of this lexicon and language model. Its tuned scales stay."""
        raise NotImplementedError


def read_speech(speech: Speech, sample_rate: int) -> tuple[np.ndarray, Status]:
    """Return an utterance's waveform, and whether it is too short, silent or clipped."""
    waveform = read_waveform(speech.audio, sample_rate)
    return waveform, audio_status(waveform, len(waveform) // round(FRAME_SECONDS * sample_rate))


def with_status(row: Row, audio_status: Status) -> Row:
    """A fault of the audio takes the place of the row's own status."""
    return row if audio_status == Status.OK else row | {"status": audio_status}
