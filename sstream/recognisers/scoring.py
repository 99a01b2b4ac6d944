"""The forward phase that all passes of a hybrid model share: from features to log-likelihoods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sstream.models.hybrid import HybridModel
from sstream.models.inference import Scorer
from sstream.runner.phases import GpuUse, Phases, Prepared, Work
from sstream.status import UNUSABLE_AUDIO
from sstream.stream.feature_layer import ShardFeatures


@dataclass(frozen=True)
class Scoring(Phases):
    model: HybridModel

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.NONE if self.model.has(HybridModel.gmm) else GpuUse.FORWARD

    def forward(self, batch: list[np.ndarray]) -> list[np.ndarray]:
        """Return log-likelihoods [frames, pdfs] for each utterance's normalised features."""
        if self.model.has(HybridModel.gmm):
            return [self.model.gmm.loglikes(features) for features in batch]
        return self._scorer(batch)

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.model.network, self.runtime.torch_device, self.runtime.number_type or self.model.number_type)


def to_score(features: ShardFeatures, number: int, context: Any) -> Prepared:
    """Prepare an utterance of a shard for `Scoring`. Unusable audio gets a row with just its status."""
    if (status := features.status(number)) in UNUSABLE_AUDIO:
        return {"status": status}
    return Work(features[number], features.utterances[number].seconds, context)
