"""A pretrained CTC model: greedily, or with a language model through the graph search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.gpus import run_network
from sstream.confidence.columns import WORD_CONFIDENCE, confidence_fields
from sstream.hmm.blank_frames import frames_to_search, restore_frames
from sstream.hmm.topologies.ctc import blank_label
from sstream.layers.info import DecodedInfo
from sstream.models.gpu_use import GpuUse
from sstream.models.model import Model
from sstream.recognisers.graph_search import Decoder
from sstream.recognisers.hypothesis import DECODED_SCHEMA, WORD_COLUMNS, Hypothesis
from sstream.recognisers.recogniser import Audio, WaveformRecogniser, words_row
from sstream.recognisers.rescorer import Rescorer, rescoring_hashes
from sstream.search.greedy import greedy_words
from sstream.status import UNUSABLE_AUDIO, Status

if TYPE_CHECKING:
    from sstream.pretrained.ctc import CtcModel


@dataclass(frozen=True)
class CtcGreedy(WaveformRecogniser):
    @property
    def schema(self) -> pa.Schema:
        return pa.schema(WORD_COLUMNS | confidence_fields(WORD_CONFIDENCE))

    @cached_property
    def sample_rate(self) -> int:
        return run_network(_sample_rate, self.model, None)

    @property
    def network(self) -> CtcModel:
        return _network(self.model)

    def recognise_waveforms(self, utterances: Iterable[Audio]) -> Iterator[Row]:
        for waveform, _, status in utterances:
            row = {} if status in UNUSABLE_AUDIO else self.row(run_network(_logprobs, self.model, waveform))
            yield row if status == Status.OK else row | {"status": status}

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
        return GpuUse.NETWORK

    def start_layer(self, corpus: Corpus, place: Place) -> Layer:
        settings = {"rescoring": rescoring_hashes(self.model), **self.model.search.stored()}
        return DecodedInfo.create_for(self.model, corpus, place, "decoded", **settings)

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


def _network(model: Model) -> CtcModel:
    """Load the network once for each model object, which a process keeps for as long as its job lasts."""
    from sstream.pretrained.ctc import CtcModel

    loaded = vars(model)
    return loaded.get("ctc_network") or loaded.setdefault("ctc_network", CtcModel(model))


def _sample_rate(model: Model, _: None) -> int:
    return _network(model).sample_rate


def _logprobs(model: Model, waveform: np.ndarray) -> np.ndarray:
    return _network(model).logprobs(waveform)
