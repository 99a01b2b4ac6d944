"""A pretrained CTC model: greedily, or with a language model through the graph search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location, Place
from sstream.hmm.blank_frames import frames_to_search, restore_frames
from sstream.hmm.topologies.ctc import blank_label
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.layers.columns import DECODED_SCHEMA, words_row
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.loading import sample_rate_of
from sstream.recognisers.ctc_graph import add_ctc_graph
from sstream.recognisers.graph_search import Decoder
from sstream.recognisers.hypothesis import Hypothesis
from sstream.recognisers.recogniser import Recogniser, Speech, Speller, read_speech, with_status
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes
from sstream.runner.phases import GpuUse, Prepared, Work
from sstream.search.greedy import greedy_words
from sstream.status import UNUSABLE_AUDIO, Status


@dataclass(frozen=True)
class CtcGreedy(Recogniser):
    model: PretrainedModel

    takes_graph = True

    @cached_property
    def network(self) -> CtcModel:
        return CtcModel(self.model, self.runtime)

    def prepare(self, utterances: Iterable[Speech]) -> Iterator[Prepared]:
        rate = sample_rate_of(self.model)
        for waveform, status in (read_speech(each, rate) for each in utterances):
            yield {"status": status} if status in UNUSABLE_AUDIO else Work(waveform, len(waveform) / rate, status)

    def forward(self, batch: list[np.ndarray]) -> list[np.ndarray]:
        return [self.network.logprobs(waveform) for waveform in batch]

    def finish(self, logprobs: np.ndarray, audio_status: Status, /) -> Row:
        return with_status(self.row(logprobs), audio_status)

    @property
    def lexicon(self) -> Lexicon:
        return self.model.lexicon if self.model.has(Model.lexicon) else Lexicon({})

    def speller(self, lexicon: Lexicon) -> Speller:
        return self.network.spell

    def with_graph(self, folder: Location, lexicon: Lexicon, lm: NgramModel) -> Model:
        model, new = self.model, add_ctc_graph(folder, self.model, lm, lexicon)
        return (replace(new, search=model.search, scales=model.scales) if model.has(Model.graph) else new).save(folder)

    def row(self, logprobs: np.ndarray) -> Row:
        words, starts, ends, confidences = greedy_words(logprobs, self.network.tokens)
        return words_row(words, starts * self.network.frame_seconds, ends * self.network.frame_seconds, confidences)


@dataclass(frozen=True)
class CtcSearch(CtcGreedy):
    """It gives lattices, as our own models do."""

    @property
    def schema(self) -> pa.Schema:
        return DECODED_SCHEMA

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.FORWARD

    @property
    def frame_seconds(self) -> float:
        return self.model.frame_seconds

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        settings = {"rescoring": rescoring_hashes(self.model), **self.model.search.identity()}
        return start_labels(self.model, corpus, place, "decoded", **settings)

    def row(self, logprobs: np.ndarray) -> Row:
        hypothesis = self.search(logprobs)
        return hypothesis.to_row(self.model) if hypothesis else {"status": Status.NO_PATH}

    def search(self, logprobs: np.ndarray) -> Hypothesis | None:
        transitions = self.model.hmm.transitions
        blank = blank_label(transitions)
        kept = frames_to_search(logprobs, transitions.pdf[blank])
        if (hypothesis := self._decoder(logprobs[kept])) is None:
            return None
        return replace(hypothesis, lattice=restore_frames(hypothesis.lattice, kept, len(logprobs), blank))

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.model.graph, self.model.hmm.boundaries, self.model.search, Rescorer.of(self.model))
