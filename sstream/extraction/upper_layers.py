"""Features of an encoder whose upper layers are trained. They are made from the stored output of the frozen layers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location, Place
from sstream.cluster.cluster import Cluster
from sstream.extraction.features import FeatureJob
from sstream.features.frontend import RawFeatures
from sstream.layers.info import FeatureInfo
from sstream.models.hybrid import HybridModel
from sstream.pretrained.encoder import LayeredEncoder, ProjectedEncoder
from sstream.runner.phases import Work
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures


def save_lower_layers(folder: Location, model: HybridModel, trained_layers: int) -> None:
    """Save a model whose features are the input of the top `trained_layers` layers of its encoder."""
    encoder = LayeredEncoder.from_tensors(model.encoder)
    if trained_layers >= encoder.depth:
        raise InputError(
            f"unfreeze.layers must be below {encoder.depth}, the layer that the features come from. "
            "Lower it, or raise features.encoder_layer"
        )
    depth, width = encoder.depth - trained_layers, len(model.encoder.arrays["mean"])
    lower = HybridModel(model.features.changed(encoder_layer=depth, bins=width))
    lower.with_parts(folder, HybridModel.encoder.of(encoder.keep_layers(depth).to_tensors())).save(folder)


def upper_features(place: Place, model: HybridModel, lower: Layer, cluster: Cluster) -> Layer:
    """Write the layer of a model's features, given the features of its `save_lower_layers`."""
    layer = FeatureJob.create(lower.corpus, place, model, cached=True).layer
    cluster.run(UpperLayersJob(layer, model, lower), "Encoder features")
    return layer


@dataclass(frozen=True)
class UpperLayersJob(FeatureJob):
    lower: Layer

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Any]:
        features = ShardFeatures(self.lower, shard)
        for number in numbers:
            if (status := features.status(number)) == Status.CRASHED:
                yield {"status": status}
            else:
                yield Work(features.raw(number), features.utterances[number].seconds, True)

    def forward(self, batch: list[Any]) -> list[RawFeatures]:
        """Any pitch features follow the encoder's, and are passed on."""
        settings = FeatureInfo.of(self.lower).features
        width, depth = settings.bins, settings.encoder_layer or 0
        return [
            RawFeatures(
                np.hstack([self._encoder.from_lower_layers(matrix[:, :width], depth), matrix[:, width:]]), status
            ).rounded()
            for matrix, status in batch
        ]

    @cached_property
    def _encoder(self) -> ProjectedEncoder:
        return ProjectedEncoder(self.model.encoder, self.runtime)
