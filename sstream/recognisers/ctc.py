"""A pretrained CTC model: greedily, or with a language model through the graph search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location, Place
from sstream.hmm.blank_frames import frames_to_search, restore_frames
from sstream.hmm.topologies.ctc import blank_label
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.tokens import Tokens
from sstream.layers.columns import DECODED_SCHEMA, words_row
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.ctc import BestTokens, CtcModel
from sstream.pretrained.loading import sample_rate_of
from sstream.recognisers.ctc_graph import add_ctc_graph
from sstream.recognisers.graph_search import Decoder
from sstream.recognisers.hypothesis import Hypothesis
from sstream.recognisers.recogniser import Recogniser, Speech, Speller, read_speech, with_status
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes
from sstream.runner.phases import Prepared, Work
from sstream.search.greedy import greedy_words
from sstream.status import UNUSABLE_AUDIO, Status


class _BestPath(NamedTuple):
    """It brings its tokens and frame length, since the actors that finish never load the network."""

    best: BestTokens
    tokens: Tokens
    frame_seconds: float


class _SearchedFrames(NamedTuple):
    """The frames that are not surely blank: their scores and their numbers, among so many `frames` and `outputs`."""

    best: BestTokens
    kept: np.ndarray
    frames: int
    outputs: int


@dataclass(frozen=True)
class CtcGreedy(Recogniser):
    model: PretrainedModel

    takes_graph = sorts_by_length = True
    batch_seconds = 120
    tokens_of_a_frame: ClassVar[int] = 1
    """How many of each frame's likeliest tokens `finish` needs."""

    @cached_property
    def network(self) -> CtcModel:
        return CtcModel(self.model, self.runtime)

    def prepare(self, utterances: Iterable[Speech]) -> Iterator[Prepared]:
        rate = sample_rate_of(self.model)
        for waveform, status in (read_speech(each, rate) for each in utterances):
            yield {"status": status} if status in UNUSABLE_AUDIO else Work(waveform, len(waveform) / rate, status)

    def forward(self, batch: list[np.ndarray]) -> list[Any]:
        return list(map(self.for_finish, self.network.best_tokens(batch, self.tokens_of_a_frame)))

    def for_finish(self, best: BestTokens) -> Any:
        return _BestPath(best, self.network.tokens, self.network.frame_seconds)

    def finish(self, path: Any, audio_status: Status, /) -> Row:
        words, starts, ends, confidences = greedy_words(path.best.numbers[:, 0], path.best.logprobs[:, 0], path.tokens)
        row = words_row(words, starts * path.frame_seconds, ends * path.frame_seconds, confidences)
        return with_status(row, audio_status)

    def row(self, logprobs: np.ndarray) -> Row:
        """Decode log-posteriors [frames, tokens] that were computed before."""
        return self.finish(self.for_finish(BestTokens.of(logprobs, self.tokens_of_a_frame)), Status.OK)

    @property
    def lexicon(self) -> Lexicon:
        return self.model.lexicon if self.model.has(Model.lexicon) else Lexicon({})

    def speller(self, lexicon: Lexicon) -> Speller:
        return self.network.spell

    def with_graph(self, folder: Location, lexicon: Lexicon, lm: NgramModel) -> Model:
        model, new = self.model, add_ctc_graph(folder, self.model, lm, lexicon)
        return (replace(new, search=model.search, scales=model.scales) if model.has(Model.graph) else new).save(folder)


@dataclass(frozen=True)
class CtcSearch(CtcGreedy):
    """It gives lattices, as our own models do."""

    tokens_of_a_frame = 48  # This is all that a model of letters has.

    @property
    def schema(self) -> pa.Schema:
        return DECODED_SCHEMA

    @property
    def frame_seconds(self) -> float:
        return self.model.frame_seconds

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        settings = {"rescoring": rescoring_hashes(self.model), **self.model.search.identity()}
        return start_labels(self.model, corpus, place, "decoded", **settings)

    def finish(self, frames: Any, audio_status: Status, /) -> Row:
        hypothesis = self.search(frames)
        return with_status(hypothesis.to_row(self.model) if hypothesis else {"status": Status.NO_PATH}, audio_status)

    def for_finish(self, best: BestTokens) -> Any:
        transitions, outputs = self.model.hmm.transitions, len(self.network.tokens.names)
        kept = frames_to_search(best.numbers[:, 0], best.logprobs[:, 0], transitions.pdf[blank_label(transitions)])
        return _SearchedFrames(BestTokens(best.numbers[kept], best.logprobs[kept]), kept, len(best.numbers), outputs)

    def search(self, frames: _SearchedFrames) -> Hypothesis | None:
        if (hypothesis := self._decoder(frames.best.spread(frames.outputs))) is None:
            return None
        blank = blank_label(self.model.hmm.transitions)
        return replace(hypothesis, lattice=restore_frames(hypothesis.lattice, frames.kept, frames.frames, blank))

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.model.graph, self.model.hmm.boundaries, self.model.search, Rescorer.of(self.model))
