"""What the recognisers of pretrained models share: they take waveforms, and need no pass over the corpus first."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shard_tools.audio.waveform import naming_audio, read_waveform
from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.features.frontend import audio_status
from sstream.features.settings import FRAME_SECONDS
from sstream.layers.info import WordsInfo, origin_of
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.status import Status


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
    def recognise_waveforms(self, utterances: Iterable[Audio]) -> Iterable[Row]:
        """Give a row for each utterance. They are read one by one, so that few are in memory at a time."""

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.WHOLE

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        values = {"model": self.model.fingerprint, "frame_seconds": FRAME_SECONDS, "confidences": WORD_CONFIDENCE}
        return WordsInfo.create(corpus, place, "words", **values, **origin_of(self.model))

    def prepare(self, layer: Layer, cluster: Cluster) -> Layer | None:
        return None

    def recognise(self, corpus: Corpus, shard: Shard, numbers: Sequence[int], prepared: Layer | None) -> Iterable[Row]:
        utterances = corpus.utterances(shard)
        if not utterances[0].sample_rate:
            raise InputError(f"{corpus.location} holds features from feats.scp, and a pretrained model needs audio")
        audio = ShardAudio(corpus, shard, utterances)
        return self.recognise_waveforms(self._read(audio[n], utterances[n].speaker) for n in numbers)

    def transcribe(self, files: Sequence[Path]) -> Iterable[Row]:
        def read(file: Path) -> Audio:
            with naming_audio(file):  # An error then names the file.
                return self._read(file, "")

        return self.recognise_waveforms(map(read, files))

    def _read(self, audio: bytes | Path, speaker: str) -> Audio:
        waveform = read_waveform(audio, self.sample_rate)
        frames = len(waveform) // round(FRAME_SECONDS * self.sample_rate)
        return Audio(waveform, speaker, audio_status(waveform, frames))


def words_row(words: Sequence[str], starts: Any, ends: Any, confidences: Any) -> Row:
    """Make a row from times in seconds. Every word gets at least one frame, and none overlaps the next."""
    start_frames, end_frames = (np.rint(np.asarray(times) / FRAME_SECONDS).astype(np.int32) for times in (starts, ends))
    # Push each start to at least one frame after the previous word's start.
    order = np.arange(len(words), dtype=np.int32)
    start_frames = np.maximum.accumulate(start_frames - order) + order
    end_frames = np.maximum(end_frames, start_frames + 1)
    end_frames[:-1] = np.minimum(end_frames[:-1], start_frames[1:])
    return {
        "status": Status.OK if words else Status.EMPTY,
        "words": list(words),
        "word_starts": start_frames,
        "word_ends": end_frames,
        "word_confidences": np.asarray(confidences, np.float32),
    }
