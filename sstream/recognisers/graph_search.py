"""A beam search through a graph, over any acoustic scores. It gives lattices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from shard_tools.audio.waveform import naming_audio
from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.extraction.adapt import Adapter, model_features
from sstream.features.frontend import Frontend, Speaker
from sstream.features.frontends import frontend_for
from sstream.lattice.frame_costs import encode_frame_costs
from sstream.lattice.word_alignment import Boundaries
from sstream.lattice.word_lattice import word_lattice
from sstream.layers.info import DecodedInfo
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.recognisers.acoustic_scores import score_utterances
from sstream.recognisers.hypothesis import DECODED_SCHEMA, Hypothesis
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes
from sstream.search.beam import Searcher
from sstream.search.graph import Graph
from sstream.search.settings import SearchSettings
from sstream.status import UNUSABLE_AUDIO, Status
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

    def __call__(self, loglikes: np.ndarray) -> Hypothesis | None:
        search = self._search
        if (trellis := self._searcher.search(loglikes, search)) is None:
            return None
        by_phones = search.determinize == "phones"
        lattice, beam = word_lattice(trellis.lattice, self._boundaries, search.scales, trellis.beam, by_phones)
        hypothesis = Hypothesis(lattice, beam, Status.OK if trellis.complete else Status.NO_FINAL_STATE)
        return self._rescorer(hypothesis) if self._rescorer else hypothesis


@dataclass(frozen=True)
class GraphSearch:
    model: Model

    schema = DECODED_SCHEMA

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.for_scores_of(self.model)

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        model, rescoring = self.model, rescoring_hashes(self.model)
        model.require(Model.graph, Model.weights, *([Model.lm] if rescoring else []))
        return DecodedInfo.create_for(model, corpus, place, "decoded", rescoring=rescoring, **model.search.stored())

    def prepare(self, layer: Layer, cluster: Cluster) -> Layer:
        return model_features(layer.location / "speakers", self.model, layer.corpus, cluster, cached=False)

    def recognise(self, corpus: Corpus, shard: Shard, numbers: Sequence[int], prepared: Layer | None) -> Iterator[Row]:
        assert prepared is not None
        features = ShardFeatures(prepared, shard)
        for number, loglikes in zip(numbers, score_utterances(self.model, features, numbers), strict=True):
            yield self._row(loglikes, features.status(number))

    def transcribe(self, files: Sequence[Path]) -> Iterator[Row]:
        settings = self.model.features
        frontend = self._frontend
        raws = []
        for file in files:
            with naming_audio(file):
                raws.append(frontend.extract(file))
        speaker = Speaker(np.sum([raw.statistics() for raw in raws], axis=0))
        if settings.transform != "none":
            usable = (raw.matrix for raw in raws if raw.status not in UNUSABLE_AUDIO)
            plain = [frontend_for(settings.plain).normalize(matrix, speaker) for matrix in usable]
            speaker = speaker._replace(transform=Adapter(self.model).transform(plain))
        for matrix, status in raws:
            loglikes = (
                None if status in UNUSABLE_AUDIO else self.model.loglikes([frontend.normalize(matrix, speaker)])[0]
            )
            yield self._row(loglikes, status)

    def _row(self, loglikes: np.ndarray | None, audio_status: Status) -> Row:
        row: Row = {"status": Status.NO_PATH}
        if loglikes is not None and (hypothesis := self._decoder(loglikes)):
            row = hypothesis.to_row(self.model)
            if self.model.search.determinize == "phones":
                row["frame_costs"] = encode_frame_costs(hypothesis.lattice, loglikes, self.model.hmm.transitions.pdf)
        return row if audio_status == Status.OK else row | {"status": audio_status}

    @cached_property
    def _frontend(self) -> Frontend:
        return frontend_for(self.model.features, self.model)

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.model.graph, self.model.boundaries, self.model.search, Rescorer.of(self.model))
