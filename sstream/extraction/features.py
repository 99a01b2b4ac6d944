"""The pass that writes a feature layer: each utterance's status and statistics, and optionally its features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.errors import InputError
from shard_tools.layer import Row
from shard_tools.storage import Place
from sstream.features.frontend import Frontend, RawFeatures
from sstream.features.frontends import frontend_for
from sstream.layers.columns import STATUS_COLUMNS
from sstream.layers.info import FeatureInfo
from sstream.models.hybrid import HybridModel
from sstream.pretrained.encoder import ProjectedEncoder
from sstream.runner.job import Job
from sstream.runner.phases import GpuUse, Work
from sstream.runner.runtime import Runtime
from sstream.stream.feature_layer import refuse_transform


def model_frontend(model: HybridModel, runtime: Runtime) -> Frontend:
    """Return a model's frontend, with the model's encoder if it has one."""
    encoder = ProjectedEncoder(model.encoder, runtime) if model.has(HybridModel.encoder) else None
    return frontend_for(model.features, encoder)


@dataclass(frozen=True)
class FeatureJob(Job):
    model: HybridModel

    schema = pa.schema(STATUS_COLUMNS | {"statistics": pa.list_(pa.float64()), "features": pa.binary()})

    @classmethod
    def create(cls, corpus: Corpus, place: Place, model: HybridModel, cached: bool) -> FeatureJob:
        """Start a layer of the model's features.

        With `cached=False` it keeps only statistics, and readers recompute the features. An encoder's are too dear for
        that, and are always stored.
        """
        refuse_transform(model.features)
        if model.frontend.is_waveform:
            raise InputError("a waveform needs no layer: a stream reads it from the corpus")
        values: dict[str, Any] = {"features": model.features, "cached": cached}
        if model.frontend.needs_encoder:
            model.require(HybridModel.encoder)
            values |= {"encoder": model.part_hash(HybridModel.encoder), "cached": True}
        return cls(FeatureInfo.create(corpus, place, "features", **values), model)

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.WHOLE if self.model.frontend.needs_encoder else GpuUse.NONE

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Work]:
        utterances, is_cached = self.layer.corpus.utterances(shard), FeatureInfo.of(self.layer).cached
        audio = ShardAudio(self.layer.corpus, shard, utterances)
        return (Work(self._frontend.read(audio[n]), utterances[n].seconds, is_cached) for n in numbers)

    def forward(self, batch: list[np.ndarray]) -> list[RawFeatures]:
        return [self._frontend.compute(signal).rounded() for signal in batch]

    def finish(self, raw: RawFeatures, is_cached: bool, /) -> Row:
        matrix = raw.matrix.astype("<f2").tobytes() if is_cached else None
        return {"status": raw.status, "statistics": raw.statistics(), "features": matrix}

    @cached_property
    def _frontend(self) -> Frontend:
        return model_frontend(self.model, self.runtime)
