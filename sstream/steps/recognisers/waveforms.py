"""What the recognisers of pretrained models share: they take waveforms, and need no pass over the corpus first."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shard_tools.audio import naming_audio, read_waveform
from shard_tools.corpus import Corpus, Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.features.frontend import audio_status
from sstream.features.settings import FRAME_SECONDS
from sstream.models.layer_info import WordsInfo, origin_of
from sstream.models.model import Model
from sstream.status import Status

_STATUS_RATE = 100  # `audio_status` counts frames of 10 ms.


class Audio(NamedTuple):
    waveform: np.ndarray
    speaker: str
    status: Status


@dataclass(frozen=True)
class WaveformRecogniser(ABC):
    model: Model

    @property
    @abstractmethod
    def sample_rate(self) -> int: ...

    @abstractmethod
    def hear(self, utterances: Iterable[Audio]) -> Iterable[Row]:
        """Give a row for each utterance. They are read one by one, so that few are in memory at a time."""

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        values = {"model": self.model.fingerprint, "frame_seconds": FRAME_SECONDS, "confidences": {"word": "word"}}
        return WordsInfo.create(corpus, place, "words", **values, **origin_of(self.model))

    def prepare(self, layer: Layer, cluster: Cluster) -> Layer | None:
        return None

    def recognise(self, corpus: Corpus, shard: Shard, numbers: Sequence[int], prepared: Layer | None) -> Iterable[Row]:
        utterances = corpus.utterances(shard)
        if not utterances[0].sample_rate:
            raise InputError(f"{corpus.location} holds features from feats.scp, and a pretrained model needs audio")
        return self.hear(self._read(corpus.audio(shard, utterances[n]), utterances[n].speaker) for n in numbers)

    def transcribe(self, files: Sequence[Path]) -> Iterable[Row]:
        def read(file: Path) -> Audio:
            with naming_audio(file):
                return self._read(file, "")

        return self.hear(map(read, files))

    def _read(self, audio: bytes | Path, speaker: str) -> Audio:
        waveform = read_waveform(audio, self.sample_rate)
        return Audio(waveform, speaker, audio_status(waveform, len(waveform) * _STATUS_RATE // self.sample_rate))


def words_row(words: Sequence[str], starts: Any, ends: Any, confidences: Any) -> Row:
    """Make a row from times in seconds. Every word gets at least one frame, and none overlaps the next."""
    first, last = (np.rint(np.asarray(times) / FRAME_SECONDS).astype(np.int32) for times in (starts, ends))
    order = np.arange(len(words), dtype=np.int32)
    first = np.maximum.accumulate(first - order) + order
    last = np.minimum(np.maximum(last, first + 1), np.append(first[1:], np.iinfo(np.int32).max)).astype(np.int32)
    return {
        "status": Status.OK if words else Status.EMPTY,
        "words": list(words),
        "word_starts": first,
        "word_ends": last[: len(words)],
        "word_confidences": np.asarray(confidences, np.float32),
    }
