"""A layer of denominator lattices for sequence training, each with its reference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.hmm.align import hide_garbage, search_transcript, transcript_graph
from sstream.hmm.flat_start import even_labels
from sstream.hmm.phones import SILENCE_COST
from sstream.hmm.self_loops import transition_costs
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END_ID, UNKNOWN_ID, build_model
from sstream.lang.sentences import number_words
from sstream.lattice.codec import encode_lattice
from sstream.lattice.frame_sums import sum_along_arcs
from sstream.lattice.lattice import Lattice
from sstream.lattice.paths import best_path
from sstream.lattice.repairs import add_path, add_silences
from sstream.layers.columns import INTEGERS, STATUS_COLUMNS
from sstream.models.hybrid import HybridModel
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.ragged import offsets, ranges
from sstream.recognisers.graph_search import Decoder, add_graph
from sstream.recognisers.recogniser import with_status
from sstream.recognisers.scoring import Scoring, to_score
from sstream.runner.job import Job
from sstream.runner.phases import Prepared
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures

_NUMERATOR_BEAM = 6.0


class Repairs(NamedTuple):
    numerator: str
    add_reference: bool
    add_silence: bool


def unigram_model(folder: Location, model: HybridModel, corpus: Corpus) -> HybridModel:
    """Build a unigram graph from the transcripts. So weak a language model leaves many competing hypotheses."""
    sentences = [model.transcript_words(utterance.text) for utterance in corpus if utterance.text]
    seen = {model.lexicon.spellings.find(word) for sentence in sentences for word in sentence}
    lexicon = Lexicon({word: variants for word, variants in model.lexicon.entries.items() if word in seen})
    words, ids = number_words(sentences, lexicon)
    unigram = build_model(words, kneser_ney.estimate(ids, len(words), 1))
    return add_graph(folder, model.only(Model.hmm), lexicon, unigram)


@dataclass(frozen=True)
class DenominatorJob(Scoring, Job):
    features: Layer
    repairs: Repairs

    schema = pa.schema(STATUS_COLUMNS | {"alignment": INTEGERS, "lattice": pa.binary(), "numerator": pa.binary()})

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.model.graph, self.model.hmm.boundaries, self.model.search)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Prepared]:
        features = ShardFeatures(self.features, shard)
        for number in numbers:
            text, status = features.utterances[number].text, features.status(number)
            if status != Status.OK or text is None:
                yield with_status({"status": Status.NO_TEXT}, status)
            else:
                yield to_score(features, number, self.model.transcript_words(text))

    def finish(self, loglikes: np.ndarray, words: list[str], /) -> Row:
        model, hmm, repairs = self.model, self.model.hmm, self.repairs
        if (hypothesis := self._decoder(loglikes)) is None:
            return {"status": Status.NO_PATH}
        beam = _NUMERATOR_BEAM if repairs.numerator == "lattice" else 0.0
        graph, scales = transcript_graph(words, model.lexicon, hmm), model.search.scales
        if (paths := search_transcript(graph, hide_garbage(loglikes.copy(), hmm), scales.acoustic, beam)) is None:
            return {"status": Status.UNALIGNED}
        # The transcript's graph has no language model. Its cost is the same on all paths, and goes on their first arcs.
        graph_cost = paths.graph_cost + self._sentence_cost(words) * (paths.source == 0)
        acoustic_cost = -sum_along_arcs(paths, loglikes, hmm.transitions.pdf).astype(np.float32)
        paths = paths._replace(graph_cost=graph_cost.astype(np.float32), acoustic_cost=acoustic_cost)
        best, lattice = best_path(paths, scales), hypothesis.lattice
        reference = _one_arc(best)
        if repairs.add_silence:
            shortest = len(hmm.transitions.topologies[hmm.phones.silence])
            lattice = add_silences(lattice, ~hmm.is_speech, partial(self._silences, loglikes), shortest)
        if repairs.add_reference:
            lattice = add_path(lattice, reference)
        lattices = {"lattice": encode_lattice(lattice), "numerator": encode_lattice(paths if beam else reference)}
        return {"status": Status.OK, "alignment": best.labels, **lattices}

    def _sentence_cost(self, words: list[str]) -> float:
        """Return the transcript's cost in the unigram graph, including its optional silences."""
        costs = self.model.lm.unigram_costs()
        return float(costs[self._ids(words)].sum() + costs[END_ID] + SILENCE_COST * (len(words) + 1))

    def _ids(self, words: list[str]) -> list[int]:
        return [self._word_ids.get(self.model.lexicon.spellings.find(word) or "", UNKNOWN_ID) for word in words]

    @cached_property
    def _word_ids(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.model.lm.words)}

    def _silences(self, loglikes: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> Lattice:
        """Return a silence arc for each start and length, with the frames shared evenly among the phone's states."""
        hmm, none = self.model.hmm, np.zeros(len(starts), np.int32)
        silence = np.array([hmm.phones.silence])
        labels = np.concatenate([none[:0], *(even_labels(silence, hmm, int(frames)) for frames in lengths)])
        first, frames = offsets(lengths), ranges(starts, lengths)
        acoustic = -loglikes[frames, hmm.transitions.pdf[labels]].astype(np.float64)
        frame_costs = transition_costs(hmm.transitions)[labels], acoustic
        graph_cost, acoustic_cost = (np.diff(np.append(0, np.cumsum(costs))[first]) for costs in frame_costs)
        return Lattice(none, none, none, graph_cost + SILENCE_COST, acoustic_cost, first, labels)


def _one_arc(path: Lattice) -> Lattice:
    """Merge a linear lattice into a single arc."""
    zero = np.zeros(1, np.int32)
    graph_cost, acoustic_cost = path.graph_cost.sum(keepdims=True), path.acoustic_cost.sum(keepdims=True)
    return Lattice(zero, zero + 1, zero, graph_cost, acoustic_cost, np.array([0, len(path.labels)]), path.labels)


def make_denominator_lattices(
    place: Location, model: HybridModel, features: Layer, repairs: Repairs, cluster: Cluster
) -> Layer:
    """Write a layer of denominator lattices.

    `model` must have the graph and language model from `unigram_model`, and the whole lexicon.
    """
    settings = repairs._asdict() | model.search.identity()
    layer = start_labels(model, features.corpus, place, "competitors", **settings)
    return cluster.run(DenominatorJob(layer, model, features, repairs), "Denominator lattices")
