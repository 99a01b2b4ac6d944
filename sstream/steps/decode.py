"""Decode a corpus into a layer of words and confidences, with lattices if the recogniser gives them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.recognisers import Recogniser, recogniser_for


@dataclass(frozen=True)
class DecodeJob:
    layer: Layer
    model: Model
    prepared: Layer | None

    @cached_property
    def _recogniser(self) -> Recogniser:
        return recogniser_for(self.model)

    @property
    def schema(self) -> pa.Schema:
        return self._recogniser.schema

    @property
    def gpu_use(self) -> GpuUse:
        return recogniser_for(self.model).gpu_use

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterable[Row]:
        return self._recogniser.recognise(self.layer.corpus, shard, numbers, self.prepared)


def decode_corpus(
    place: Place, model: Model, corpus: Corpus, cluster: Cluster, features: Layer | None = None, title: str = "Decoding"
) -> Layer:
    """Write a decoded layer. `features` is a layer of the model's features, if one exists already."""
    recogniser = recogniser_for(model)
    layer = recogniser.start_layer(corpus, place)
    return cluster.run(DecodeJob(layer, model, features or recogniser.prepare(layer, cluster)), title)
