"""Rescore a decoded layer with other language models or scales, without searching again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.lattice.codec import decode_lattice
from sstream.layers.columns import DECODED_SCHEMA
from sstream.layers.info import DecodedInfo
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.recognisers.hypothesis import Hypothesis
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes
from sstream.runner.job import Job
from sstream.runner.phases import Prepared, Work
from sstream.status import Status


@dataclass(frozen=True)
class RescoreJob(Job):
    model: Model
    source: Layer

    schema = DECODED_SCHEMA

    @cached_property
    def _rescorer(self) -> Rescorer | None:
        return None if DecodedInfo.of(self.source).rescoring else Rescorer.of(self.model)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Prepared]:
        rows = self.source.read(shard, "status", "lattice", "lattice_beam", "frame_costs")
        for number in numbers:
            status, data = Status(rows.value("status", number)), rows.bulky("lattice", number)
            if data is None:
                yield {"status": status}
                continue
            status = Status.OK if status == Status.EMPTY else status
            hypothesis = Hypothesis(decode_lattice(data), rows.value("lattice_beam", number), status)
            yield Work(hypothesis, shard.seconds / shard.utterances, rows.bulky("frame_costs", number))

    def finish(self, hypothesis: Hypothesis, frame_costs: bytes | None, /) -> Row:
        rescored = self._rescorer(hypothesis) if self._rescorer else hypothesis
        return rescored.to_row(self.model) | {"frame_costs": frame_costs}


def check_source(model: Model, source: Layer) -> None:
    """Refuse a layer that is unfinished, or that was decoded with another graph than the model's."""
    if (graph := DecodedInfo.of(source).graph) != (own := model.part_hash(Model.graph)):
        raise InputError(f"{source.location} was decoded with the graph {graph}, but the model has {own}")
    for shard in source.corpus.shards:
        source.commit(shard)


def rescore_layer(place: Place, model: Model, source: Layer, cluster: Cluster, title: str = "Rescoring") -> Layer:
    check_source(model, source)
    info, rescoring = DecodedInfo.of(source), rescoring_hashes(model)
    if info.rescoring not in ({}, rescoring):
        advice = "start from a first-pass layer, with all models at once"
        raise InputError(f"{source.location} is rescored already: {advice}")
    settings = info.search.model_dump(exclude_unset=True) | {"source": fingerprint(source.settings)}
    layer = start_labels(model, source.corpus, place, "decoded", rescoring=rescoring, **settings)
    return cluster.run(RescoreJob(layer, model, source), title)
