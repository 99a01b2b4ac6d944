"""A beam search through a graph, over any acoustic scores. It gives lattices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location, Place
from sstream.cluster.cluster import Cluster
from sstream.extraction.adapt import Adapter, model_features
from sstream.extraction.features import model_frontend
from sstream.features.frontend import Frontend, Speaker
from sstream.features.frontends import frontend_for
from sstream.features.settings import FRAME_SECONDS
from sstream.graphs.hclg import build_hclg
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.unknown_words import with_unknown_unigram
from sstream.lattice.frame_costs import encode_frame_costs
from sstream.lattice.word_alignment import Boundaries
from sstream.lattice.word_lattice import word_lattice
from sstream.layers.columns import DECODED_SCHEMA
from sstream.models.hybrid import HybridModel
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.progress import Progress
from sstream.recognisers.hypothesis import Hypothesis
from sstream.recognisers.recogniser import Recogniser, Speech, with_status
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes, with_lm_for_graph
from sstream.recognisers.scoring import Scoring, to_score
from sstream.runner.phases import Prepared, Work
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
class GraphSearch(Scoring, Recogniser):
    """A hybrid model's recogniser. Its features depend on the speaker, so all of a speaker's audio is read first."""

    schema = DECODED_SCHEMA
    takes_graph = True

    @property
    def frame_seconds(self) -> float:
        return self.model.frame_seconds

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        model, rescoring = self.model, rescoring_hashes(self.model)
        model.require(Model.graph, HybridModel.weights, *([Model.lm] if rescoring else []))
        return start_labels(model, corpus, place, "decoded", rescoring=rescoring, **model.search.identity())

    def gather_speakers(self, layer: Layer, cluster: Cluster) -> Layer:
        return model_features(layer.location / "speakers", self.model, layer.corpus, cluster, cached=False)

    def prepare_shard(
        self, corpus: Corpus, shard: Shard, numbers: Sequence[int], speakers: Layer | None
    ) -> Iterator[Prepared]:
        assert speakers is not None
        features = ShardFeatures(speakers, shard)
        return (to_score(features, number, features.status(number)) for number in numbers)

    def prepare(self, utterances: Iterable[Speech]) -> Iterator[Prepared]:
        settings, frontend = self.model.features, self._frontend
        raws = [frontend.extract(each.audio) for each in utterances]
        speaker = Speaker(np.sum([raw.statistics() for raw in raws], axis=0))
        if settings.transform != "none":
            usable = (raw.matrix for raw in raws if raw.status not in UNUSABLE_AUDIO)
            plain = [frontend_for(settings.plain).normalize(matrix, speaker) for matrix in usable]
            speaker = speaker._replace(transform=self._adapter.transform(plain))
        for matrix, status in raws:
            if status in UNUSABLE_AUDIO:
                yield {"status": status}
            else:
                yield Work(features := frontend.normalize(matrix, speaker), len(features) * FRAME_SECONDS, status)

    def finish(self, loglikes: np.ndarray, audio_status: Status, /) -> Row:
        row: Row = {"status": Status.NO_PATH}
        if hypothesis := self._decoder(loglikes):
            row = hypothesis.to_row(self.model)
            if self.model.search.determinize == "phones":
                row["frame_costs"] = encode_frame_costs(hypothesis.lattice, loglikes, self.model.hmm.transitions.pdf)
        return with_status(row, audio_status)

    def with_graph(self, folder: Location, lexicon: Lexicon, lm: NgramModel) -> Model:
        return add_graph(folder, self.model, lexicon, lm)

    @cached_property
    def _frontend(self) -> Frontend:
        return model_frontend(self.model, self.runtime)

    @cached_property
    def _adapter(self) -> Adapter:
        return Adapter(self.model)

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.model.graph, self.model.boundaries, self.model.search, Rescorer.of(self.model))


def add_graph(folder: Location, model: HybridModel, lexicon: Lexicon, lm: NgramModel) -> HybridModel:
    """Save the model with this lexicon and language model, and the graph that they compile to."""
    model, lm = with_lm_for_graph(folder, model, lm)
    unknown = model.unknown_words if model.has(Model.unknown_words) else None
    lm = with_unknown_unigram(lm) if unknown else lm
    with Progress("Compiling the graph"):
        graph = build_hclg(lexicon, lm, model.hmm, unknown)
    return model.with_parts(folder, Model.lexicon.of(lexicon), Model.graph.of(graph), Model.lm.of(lm)).save(folder)
