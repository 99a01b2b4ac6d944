"""Read a shard's features, from a feature layer or from the audio."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Layer, LayerShard
from sstream.features.frontend import RawFeatures, Speaker
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings
from sstream.layers.info import FeatureInfo
from sstream.status import Status
from sstream.stream.speaker_sums import SpeakerSums

_KEPT_TRANSFORMS = 16


def refuse_transform(settings: FeatureSettings) -> None:
    if settings.transform != "none":
        raise InputError("a transform belongs to a model: make a layer with `sstream features --model MODEL`")


class FreshFeatures:
    """A shard's features without a layer: computed when asked for, and normalised for each utterance."""

    def __init__(self, corpus: Corpus, shard: Shard, settings: FeatureSettings) -> None:
        self.settings, self.utterances = settings, corpus.utterances(shard)
        self.frontend, self._audio = frontend_for(settings), ShardAudio(corpus, shard, self.utterances)

    def expect(self, numbers: Sequence[int]) -> None:
        self._audio.expect(numbers)

    def fetch(self, number: int, speed: float) -> None:
        self._audio[number]

    def read(self, number: int, speed: float = 1.0) -> tuple[np.ndarray, Status]:
        raw = self.frontend.extract(self._audio[number], speed)
        return self.frontend.normalize(raw.matrix, Speaker(raw.statistics())), raw.status


class ShardFeatures:
    """The normalised features of one shard's utterances, read when asked for. Shards can share their `sums`."""

    def __init__(self, layer: Layer, shard: Shard, sums: SpeakerSums | None = None) -> None:
        self.settings = FeatureInfo.of(layer).features
        self.frontend = frontend_for(self.settings)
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
            return np.zeros((0, self.frontend.dimension), np.float32), status
        transform = None if self.settings.transform == "none" else self._transform(number)
        speaker = Speaker(self._speakers[utterance.speaker], transform)
        return self.frontend.normalize(self.raw(number, speed).matrix, speaker), status

    def raw(self, number: int, speed: float = 1.0) -> RawFeatures:
        """Return an utterance's features before they are normalised for its speaker."""
        if speed != 1 or (cached := self._rows.bulky("features", number)) is None:
            return self.frontend.extract(self._audio[number], speed).rounded()
        matrix = np.frombuffer(cached, "<f2").reshape(-1, self.frontend.raw_dimension).astype(np.float32)
        return RawFeatures(matrix, self.status(number))

    def _transform(self, number: int) -> np.ndarray:
        """Return an utterance's transform. Utterances that share one, as a speaker's do, read it only once."""
        first = self._firsts.setdefault(self._rows.value("transform", number)["sha256"], number)
        return np.frombuffer(self._transforms(first) or b"", "<f4").reshape(self.frontend.dimension, -1)


def statistics_sums(layer: Layer) -> SpeakerSums:
    """Return the layer's per-speaker statistics. A subset that reads its parent's layer uses the parent's sums."""
    layer = replace(layer, corpus=layer.corpus.whole) if _is_inherited(layer) else layer
    return SpeakerSums(layer, (), _statistics)


def _is_inherited(layer: Layer) -> bool:
    """Tell whether a subset is reading a layer that was made for its parent corpus."""
    return bool(layer.corpus.parent) and "subset" not in layer.settings


def _statistics(rows: LayerShard, number: int) -> np.ndarray | None:
    return None if rows.value("status", number) == Status.CRASHED else rows.array("statistics", number)
