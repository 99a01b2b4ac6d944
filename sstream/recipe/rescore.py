"""Read the best paths and confidences of a decoded layer anew, without searching again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.lattice.codec import decode_lattice
from sstream.models.model import Model
from sstream.recipe.hypothesis import DECODED_SCHEMA, Hypothesis, decoded_settings, summarize_decoded
from sstream.status import Status


@dataclass(frozen=True)
class RescoreJob:
    layer: Layer
    model: Model
    source: Layer

    schema = DECODED_SCHEMA

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        rows = self.source.read(shard, "status", "lattice", "lattice_beam")
        for number in numbers:
            status, data = Status(rows.value("status", number)), rows.bulky("lattice", number)
            if data is None:
                yield {"status": status}
                continue
            status = Status.OK if status == Status.EMPTY else status
            yield Hypothesis(decode_lattice(data), rows.value("lattice_beam", number), status).to_row(self.model)

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        return summarize_decoded(rows)


def rescore_layer(model: Model, source: Layer, place: Place, cluster: Cluster, title: str = "Rescoring") -> Layer:
    layer = Layer.create(source.corpus, place, "decoded", source.settings | decoded_settings(model))
    return cluster.run(RescoreJob(layer, model, source), title)
