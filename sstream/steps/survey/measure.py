"""The passes that look at each utterance alone: its fingerprint, and for a survey also its quality and its language."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import soxr

from shard_tools.audio.pauses import sound_share
from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint as hash_of
from shard_tools.storage import Location, Place
from sstream.cluster.cluster import Cluster
from sstream.layers.columns import STATUS_COLUMNS
from sstream.layers.info import LayerInfo
from sstream.layers.survey import LITTLE_SPEECH, MEASURES
from sstream.models.folder import read_pretrained
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.loading import has_libraries
from sstream.pretrained.voice_activity import STEP, VoiceActivity
from sstream.pretrained.whisper import Whisper
from sstream.runner.job import Job
from sstream.runner.phases import GpuUse, Prepared, Work
from sstream.status import Status
from sstream.surveying import fingerprint
from sstream.surveying.fingerprint import Fingerprint
from sstream.surveying.quality import measure_quality

_RATE = 16000
_LANGUAGE_SECONDS = 30


@dataclass(frozen=True)
class FingerprintJob(Job):
    schema = pa.schema(STATUS_COLUMNS | {"fingerprint": pa.binary()})

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.NONE

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Prepared]:
        utterances = self.layer.corpus.utterances(shard)
        if not utterances[0].sample_rate:
            raise InputError(f"{self.layer.corpus.location} holds features from feats.scp, and a survey needs audio")
        audio = ShardAudio(self.layer.corpus, shard, utterances)
        for number in numbers:
            samples = read_waveform(audio[number], rate := utterances[number].sample_rate)
            found = Fingerprint.of(soxr.resample(samples, rate, fingerprint.SAMPLE_RATE))
            yield self.measured({"status": Status.OK, "fingerprint": found.encode()}, samples, rate)

    def measured(self, row: Row, samples: np.ndarray, rate: int) -> Prepared:
        return row


@dataclass(frozen=True)
class MeasureJob(FingerprintJob):
    """With a Whisper as `detector`, the forward phase finds the language of each utterance that has speech."""

    detector: PretrainedModel | None
    has_voice_activity: bool

    schema = pa.schema(STATUS_COLUMNS | MEASURES | {"fingerprint": pa.binary()})
    batch_seconds = 4 * _LANGUAGE_SECONDS

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.NONE if self.detector is None else GpuUse.FORWARD

    def measured(self, row: Row, samples: np.ndarray, rate: int) -> Prepared:
        waveform = soxr.resample(samples, rate, _RATE)
        row |= measure_quality(samples, rate)._asdict()
        if not self.has_voice_activity:
            return row | {"speech_share": sound_share(waveform, _RATE)}
        is_speech = self._voice_activity(waveform) > 0.5 if len(waveform) else np.zeros(1, bool)
        row["speech_share"] = float(is_speech.mean())
        if self.detector is None or row["speech_share"] < LITTLE_SPEECH:
            return row
        return Work(waveform[STEP * int(is_speech.argmax()) :][: _LANGUAGE_SECONDS * _RATE], _LANGUAGE_SECONDS, row)

    def forward(self, batch: list[np.ndarray]) -> list[dict[str, float]]:
        return self._whisper.languages(batch)

    def finish(self, languages: dict[str, float], row: Row, /) -> Row:
        best = max(languages, key=languages.__getitem__)
        return row | {"language": best, "language_confidence": languages[best]}

    @cached_property
    def _voice_activity(self) -> VoiceActivity:
        return VoiceActivity()

    @cached_property
    def _whisper(self) -> Whisper:
        assert self.detector is not None
        return Whisper(self.detector, self.runtime)


def fingerprint_corpus(place: Place, corpus: Corpus, cluster: Cluster) -> Layer:
    return cluster.run(FingerprintJob(LayerInfo.create(corpus, place, "fingerprints")), "Fingerprints")


def measure_corpus(place: Location, corpus: Corpus, detector: PretrainedModel | None, cluster: Cluster) -> Layer:
    """Measure the shards that an earlier survey with the same detector has not."""
    settings = {"detector": detector and detector.origin.name, "voice_activity": has_libraries()}
    layer = Layer.create(corpus, place / f"measures-{hash_of(settings)[:8]}", "measures", settings)
    if detector is not None:  # The actors read it from the layer, as they may not see the hub.
        folder = layer.location / "model"
        detector = read_pretrained(folder) if (folder / "model.json").exists() else detector.save(folder)
    return cluster.run(MeasureJob(layer, detector, has_libraries()), "Surveying")


def stored_fingerprints(layer: Layer) -> Iterator[Fingerprint]:
    """Yield a fingerprint for each utterance. That of one which killed its actor is empty."""
    for shard in layer.corpus.shards:
        rows = layer.read(shard, "fingerprint")
        yield from (Fingerprint.decode(rows.bulky("fingerprint", n) or bytes(4)) for n in range(shard.utterances))
