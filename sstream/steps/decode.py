"""Decode a corpus into a layer of words and confidences, with lattices if the recogniser gives them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.layer import Layer
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.models.model import Model
from sstream.recognisers import recogniser_for
from sstream.recognisers.recogniser import Recogniser, Speech
from sstream.runner.job import Job
from sstream.runner.phases import Prepared


@dataclass(frozen=True)
class DecodeJob(Job):
    model: Model
    speakers: Layer | None

    @cached_property
    def phases(self) -> Recogniser:
        return recogniser_for(self.model, self.runtime)

    @property
    def schema(self) -> pa.Schema:
        return self.phases.schema

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterable[Prepared]:
        return self.phases.prepare_shard(self.layer.corpus, shard, numbers, self.speakers)


class _AloneJob(DecodeJob):
    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterable[Prepared]:
        audio = ShardAudio(self.layer.corpus, shard, self.layer.corpus.utterances(shard))
        return (each for number in numbers for each in self.phases.prepare([Speech(audio[number], str(number))]))


def decode_corpus(
    place: Place, model: Model, corpus: Corpus, cluster: Cluster, features: Layer | None = None, title: str = "Decoding"
) -> Layer:
    """Write a decoded layer. `features` is a layer of the model's features, if one exists already."""
    recogniser = recogniser_for(model)
    layer = recogniser.start_layer(corpus, place)
    return cluster.run(DecodeJob(layer, model, features or recogniser.gather_speakers(layer, cluster)), title)


def decode_alone(place: Place, model: Model, corpus: Corpus, cluster: Cluster, title: str = "Decoding") -> Layer:
    """Decode each utterance as `transcribe` decodes a file: alone, with nothing known of its speaker."""
    return cluster.run(_AloneJob(recogniser_for(model).start_layer(corpus, place), model, None), title)
