"""A feature layer: each utterance's status and statistics, and optionally its features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Layer, LayerShard, Row
from shard_tools.storage import Place
from sstream.features.frontend import Frontend, RawFeatures, Speaker
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings
from sstream.layers.info import FeatureInfo
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.status import Status
from sstream.stream.speaker_sums import SpeakerSums

_KEPT_TRANSFORMS = 16


@dataclass(frozen=True)
class FeatureJob:
    layer: Layer
    model: Model

    schema = pa.schema(
        {"id": pa.string(), "status": pa.string(), "statistics": pa.list_(pa.float64()), "features": pa.binary()}
    )

    @classmethod
    def create(cls, corpus: Corpus, place: Place, model: Model, cached: bool) -> FeatureJob:
        """Start a layer of the model's features.

        With `cached=False` it keeps only statistics, and readers recompute the features. An encoder's are too dear for
        that, and are always stored.
        """
        refuse_transform(model.features)
        if model.features.kind == "waveform":
            raise InputError("a waveform needs no layer: a stream reads it from the corpus")
        if model.features.kind == "encoder" and not model.has(Model.encoder):
            raise InputError("an encoder belongs to a model: train one with --encoder, and give it as --model")
        values = {"encoder": model.part_hash(Model.encoder), "cached": True} if model.has(Model.encoder) else {}
        return cls(
            FeatureInfo.create(corpus, place, "features", features=model.features, **{"cached": cached} | values), model
        )

    @cached_property
    def _frontend(self) -> Frontend:
        return frontend_for(self.model.features, self.model)

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.WHOLE if self.model.has(Model.encoder) else GpuUse.NONE

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        corpus, info = self.layer.corpus, FeatureInfo.of(self.layer)
        audio = ShardAudio(corpus, shard, corpus.utterances(shard))
        for number in numbers:
            raw = self._frontend.extract(audio[number]).rounded()
            matrix = raw.matrix.astype("<f2").tobytes() if info.cached else None
            yield {"status": raw.status, "statistics": raw.statistics(), "features": matrix}


def refuse_transform(settings: FeatureSettings) -> None:
    if settings.transform != "none":
        raise InputError("a transform belongs to a model: make a layer with `sstream features --model MODEL`")


class FreshFeatures:
    """A shard's features without a layer: computed when asked for, and normalised for each utterance."""

    def __init__(self, corpus: Corpus, shard: Shard, settings: FeatureSettings) -> None:
        self.settings, self.utterances = settings, corpus.utterances(shard)
        self._frontend, self._audio = frontend_for(settings), ShardAudio(corpus, shard, self.utterances)

    def expect(self, numbers: Sequence[int]) -> None:
        self._audio.expect(numbers)

    def fetch(self, number: int, speed: float) -> None:
        self._audio[number]

    def read(self, number: int, speed: float = 1.0) -> tuple[np.ndarray, Status]:
        raw = self._frontend.extract(self._audio[number], speed)
        return self._frontend.normalize(raw.matrix, Speaker(raw.statistics())), raw.status


class ShardFeatures:
    """The normalised features of one shard's utterances, read when asked for. Shards can share their `sums`."""

    def __init__(self, layer: Layer, shard: Shard, sums: SpeakerSums | None = None) -> None:
        self.settings = FeatureInfo.of(layer).features
        self._frontend = frontend_for(self.settings)
        sums = sums or statistics_sums(layer)
        self.utterances, self._rows = (
            (layer.corpus.utterances(shard), layer.read(shard)) if _is_inherited(layer) else sums.read(shard)
        )
        self._audio = ShardAudio(layer.corpus, shard, self.utterances)
        self._firsts: dict[str, int] = {}
        self._transforms = lru_cache(_KEPT_TRANSFORMS)(partial(self._rows.bulky, "transform"))
        self._speakers = sums.around(shard)

    def expect(self, numbers: Sequence[int]) -> None:
        """Say that only these utterances will be read, so that no others are fetched from a URL."""
        self._audio.expect(numbers)
        self._rows.expect(numbers)

    def fetch(self, number: int, speed: float) -> None:
        """Bring what `read` will need to this machine."""
        if self.status(number) != Status.CRASHED and (speed != 1 or self._rows.bulky("features", number) is None):
            self._audio[number]

    def status(self, number: int) -> Status:
        return Status(self._rows.value("status", number))

    def __getitem__(self, number: int) -> np.ndarray:
        return self.read(number)[0]

    def read(self, number: int, speed: float = 1.0) -> tuple[np.ndarray, Status]:
        """Return an utterance's features and status. At a speed other than 1, the cached features are not used."""
        utterance, status = self.utterances[number], self.status(number)
        if status == Status.CRASHED:
            return np.zeros((0, self.settings.dimension), np.float32), status
        transform = None if self.settings.transform == "none" else self._transform(number)
        speaker = Speaker(self._speakers[utterance.speaker], transform)
        return self._frontend.normalize(self.raw(number, speed).matrix, speaker), status

    def raw(self, number: int, speed: float = 1.0) -> RawFeatures:
        """Return an utterance's features before they are normalised for its speaker."""
        if speed != 1 or (cached := self._rows.bulky("features", number)) is None:
            return self._frontend.extract(self._audio[number], speed).rounded()
        matrix = np.frombuffer(cached, "<f2").reshape(-1, self.settings.raw_dimension).astype(np.float32)
        return RawFeatures(matrix, self.status(number))

    def _transform(self, number: int) -> np.ndarray:
        """Return an utterance's transform. Utterances that share one, as a speaker's do, read it only once."""
        first = self._firsts.setdefault(self._rows.value("transform", number)["sha256"], number)
        return np.frombuffer(self._transforms(first) or b"", "<f4").reshape(self.settings.dimension, -1)


def statistics_sums(layer: Layer) -> SpeakerSums:
    """Return the layer's per-speaker statistics. A subset that reads its parent's layer uses the parent's sums."""
    layer = replace(layer, corpus=layer.corpus.whole) if _is_inherited(layer) else layer
    return SpeakerSums(layer, (), _statistics)


def _is_inherited(layer: Layer) -> bool:
    """Tell whether a subset is reading a layer that was made for its parent corpus."""
    return bool(layer.corpus.parent) and "subset" not in layer.settings


def _statistics(rows: LayerShard, number: int) -> np.ndarray | None:
    return None if rows.value("status", number) == Status.CRASHED else rows.array("statistics", number)
