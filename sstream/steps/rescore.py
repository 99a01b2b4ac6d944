"""A decoded layer under other language models or scales, without searching again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.lattice.codec import decode_lattice
from sstream.models.model import Model
from sstream.models.symbols import create_layer
from sstream.search.settings import SearchSettings
from sstream.status import Status
from sstream.steps.hypothesis import DECODED_SCHEMA, Hypothesis, summarize_decoded
from sstream.steps.rescorer import Rescorer, rescoring_settings


@dataclass(frozen=True)
class RescoreJob:
    layer: Layer
    model: Model
    source: Layer

    schema = DECODED_SCHEMA

    @cached_property
    def _rescorer(self) -> Rescorer | None:
        return None if self.source.settings["rescoring"] else Rescorer.of(self.model)

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        rows = self.source.read(shard, "status", "lattice", "lattice_beam", "frame_costs")
        for number in numbers:
            status, data = Status(rows.value("status", number)), rows.bulky("lattice", number)
            if data is None:
                yield {"status": status}
                continue
            status = Status.OK if status == Status.EMPTY else status
            hypothesis = Hypothesis(decode_lattice(data), rows.value("lattice_beam", number), status)
            row = (self._rescorer(hypothesis) if self._rescorer else hypothesis).to_row(self.model)
            yield row | {"frame_costs": rows.bulky("frame_costs", number)}

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        return summarize_decoded(rows)


def check_source(model: Model, source: Layer) -> None:
    if source.kind != "decoded":
        raise InputError(f"{source.location} is a layer of kind {source.kind!r}, which has no lattices")
    if source.settings["graph"] != model.part_hash("graph"):
        raise InputError(
            f"{source.location} was decoded with the graph {source.settings['graph']}, "
            f"but the model has {model.part_hash('graph')}"
        )
    for shard in source.corpus.shards:
        source.commit(shard)


def rescore_layer(model: Model, source: Layer, place: Place, cluster: Cluster, title: str = "Rescoring") -> Layer:
    check_source(model, source)
    if source.settings["rescoring"] not in ({}, rescoring_settings(model)["rescoring"]):
        raise InputError(
            f"{source.location} is rescored already: start from a first-pass layer, with all models at once"
        )
    search = {key: value for key, value in source.settings.items() if key in SearchSettings.model_fields}
    settings = {**search, **rescoring_settings(model), "source": fingerprint(source.settings)}
    layer = create_layer(model, source.corpus, place, "decoded", settings)
    return cluster.run(RescoreJob(layer, model, source), title)
