"""Decode a corpus into a layer of lattices, words and confidences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.lattice.frame_costs import encode_frame_costs
from sstream.lattice.word_alignment import Boundaries
from sstream.lattice.word_lattice import word_lattice
from sstream.models.model import Model
from sstream.models.symbols import create_layer
from sstream.search.beam import Searcher
from sstream.search.graph import Graph
from sstream.search.settings import SearchSettings
from sstream.status import Status
from sstream.steps.acoustic_scores import score_utterances
from sstream.steps.adapt import model_features
from sstream.steps.hypothesis import DECODED_SCHEMA, Hypothesis, summarize_decoded
from sstream.steps.rescorer import Rescorer, rescoring_settings
from sstream.stream.feature_layer import ShardFeatures


class Decoder:
    """Log-likelihoods to hypotheses."""

    def __init__(
        self, graph: Graph, boundaries: Boundaries, search: SearchSettings, rescorer: Rescorer | None = None
    ) -> None:
        self._searcher = Searcher(graph)
        self._boundaries = boundaries
        self._search = search
        self._rescorer = rescorer

    @classmethod
    def of(cls, model: Model) -> Decoder:
        return cls(model.graph, model.hmm.boundaries, model.search, Rescorer.of(model))

    def __call__(self, loglikes: np.ndarray) -> Hypothesis | None:
        search = self._search
        if (trellis := self._searcher.search(loglikes, search)) is None:
            return None
        by_phones = search.determinize == "phones"
        lattice, beam = word_lattice(trellis.lattice, self._boundaries, search.scales, trellis.beam, by_phones)
        hypothesis = Hypothesis(lattice, beam, Status.OK if trellis.complete else Status.NO_FINAL_STATE)
        return self._rescorer(hypothesis) if self._rescorer else hypothesis


@dataclass(frozen=True)
class DecodeJob:
    layer: Layer
    model: Model
    features: Layer

    schema = DECODED_SCHEMA

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder.of(self.model)

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        features = ShardFeatures(self.features, shard)
        for number, loglikes in zip(numbers, score_utterances(self.model, features, numbers), strict=True):
            hypothesis = None if loglikes is None else self._decoder(loglikes)
            row: Row = hypothesis.to_row(self.model) if hypothesis else {"status": Status.NO_PATH}
            if hypothesis and loglikes is not None and self.model.search.determinize == "phones":
                row["frame_costs"] = encode_frame_costs(hypothesis.lattice, loglikes, self.model.hmm.transitions.pdf)
            yield row if features.status(number) == Status.OK else row | {"status": features.status(number)}

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        return summarize_decoded(rows)


def decode_corpus(
    model: Model, corpus: Corpus, place: Place, cluster: Cluster, features: Layer | None = None, title: str = "Decoding"
) -> Layer:
    model.require("graph", "acoustics", *["lm"] * bool(rescoring_settings(model)["rescoring"]))
    layer = create_layer(model, corpus, place, "decoded", model.search.model_dump() | rescoring_settings(model))
    features = features or model_features(model, corpus, layer.location / "speakers", cluster, cached=False)
    return cluster.run(DecodeJob(layer, model, features), title)
