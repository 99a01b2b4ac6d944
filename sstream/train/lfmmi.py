"""Lattice-free MMI (Povey and others, 2016), as an objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from sstream.criteria.denominator import SCORE_LIMIT, log_denominator
from sstream.criteria.graph_batch import GraphBatch
from sstream.criteria.numerator import log_numerator, numerator_graphs
from sstream.criteria.sequence import scale_gradient
from sstream.hmm.chain import SUBSAMPLE
from sstream.hmm.denominator_graph import DenominatorGraph
from sstream.hmm.hmm import Hmm
from sstream.models.network import SplicedNetwork
from sstream.models.random_draws import integer_below
from sstream.runner.runtime import mixed_precision
from sstream.settings import Settings
from sstream.stream.batch import Batch
from sstream.train.objectives import Objective, Outcome, with_context

SHIFT = SUBSAMPLE // 2
_SOFT_LIMIT, _BEYOND_COST = 20.0, 0.01


class LfmmiSettings(Settings):
    supervision: Literal["best_words", "best_phones", "naive", "smart", "whole_silence", "whole_speed"] = "smart"
    """Untranscribed speech trains on its best path (best_*), split lattice (naive, smart) or whole lattice."""
    chunk_frames: PositiveInt = Field(default=150, multiple_of=SUBSAMPLE)
    """The length of a training chunk, in 10 ms frames."""
    tolerance: NonNegativeInt = Field(default=1, le=10)
    """How far a phone of decoded speech may move in the numerator, in 30 ms frames."""
    transcribed_tolerance: NonNegativeInt = Field(default=2, le=10)
    """How far a phone of transcribed speech may move in the numerator, in 30 ms frames."""
    lm_scale: float = Field(default=0.5, ge=0, le=1)
    """The weight of a lattice's graph costs in the numerator. The denominator's costs get 1 minus this."""
    beam: NonNegativeFloat = 4.0
    """Lattices that were stored with a wider beam are pruned to this one."""
    tied_states: PositiveInt | None = None
    """The number of leaves of the LF-MMI tree; by default √frames."""
    word_starts: bool | None = None
    """Model a phone at a word's start as another phone, so that the network finds where words begin. By default, this
    is done with subwords."""
    phone_order: int = Field(default=3, ge=3, le=5)
    """The order of the denominator's phone n-gram."""
    leak: NonNegativeFloat = 0.1
    """The leaky HMM coefficient."""
    cross_entropy: NonNegativeFloat = 0.1
    """The weight of the cross-entropy regulariser, which trains a second output layer."""
    cross_entropy_units: Literal["phones", "pdfs"] = "phones"
    """The outputs of that layer: the first frame and the rest of each phone, or, as in Kaldi and slower, the pdfs."""
    output_l2: NonNegativeFloat = 5e-5
    """The weight of the L2 regulariser, which is half the sum of the squared outputs."""
    precision: Literal["mixed", "float32"] = "mixed"
    """`mixed` trains the layers in bfloat16 on a device that has it natively. Weights and loss stay in float32."""


@dataclass(kw_only=True)
class LfmmiBatch(Batch):
    spans: torch.Tensor
    """[rows, 2]: the first and the end output that each row's numerator covers."""
    graphs: GraphBatch | None


class LfmmiObjective(Objective):
    """The loss is log denominator - log numerator, plus two regularisers. Frame weights scale the gradient.

    Chunks come with `SHIFT` more frames of context than the network needs. Each batch is shifted by up to `SHIFT`
    frames, so that subsampling sees every frame in turn. Outputs beyond the utterance are 0 in both the numerator and
    the denominator, and cancel.
    """

    network: SplicedNetwork
    unit_of_pdf: torch.Tensor

    def __init__(
        self, network: SplicedNetwork, hmm: Hmm, graph: DenominatorGraph, settings: LfmmiSettings, chunked: bool
    ) -> None:
        super().__init__(network)
        self._graph, self._settings, self._chunked = graph, settings, chunked
        self.row_frames = settings.chunk_frames if chunked else None
        units = _phone_parts(hmm) if settings.cross_entropy_units == "phones" else np.arange(hmm.pdfs)
        self.register_buffer("unit_of_pdf", torch.from_numpy(units), persistent=False)
        self.second = torch.nn.Linear(network.output.in_features, int(units.max()) + 1)
        for parameter in self.second.parameters():
            torch.nn.init.zeros_(parameter)

    @property
    def context(self) -> int:
        return self.network.context + SHIFT

    def collate(self, batch: Batch) -> LfmmiBatch:
        features = batch.features if self._chunked else with_context(batch, self.context)
        return with_numerators(replace(batch, features=features), self.needs_graph_batches)

    def loss(self, batch: LfmmiBatch) -> Outcome:
        settings, features = self._settings, batch.features
        shift = integer_below(2 * SHIFT + 1) if self.training else SHIFT
        with mixed_precision(features.device, settings.precision == "mixed"):
            hidden = self.network.hidden(features[:, shift : features.shape[1] - 2 * SHIFT + shift])
            scores, second = self.network.output(hidden).float(), self.second(hidden).float()
        # Scores are rarely beyond the limits, which a CPU can check at no cost. On a GPU that would mean waiting.
        largest = float(scores.detach().abs().max()) if scores.is_cpu else math.inf
        loss, posteriors, has_path = lfmmi_loss(scores, batch, self._graph, settings.leak, largest > SCORE_LIMIT)
        weights = batch.weights * has_path[:, None]
        second = second.log_softmax(dim=2)
        targets = torch.zeros_like(second).scatter_add_(2, self.unit_of_pdf.expand_as(posteriors), posteriors)
        beyond = (scores.abs() - _SOFT_LIMIT).relu().square().sum(dim=2) if largest > _SOFT_LIMIT else 0
        regularizers = settings.output_l2 / 2 * scores.square().sum(dim=2) + _BEYOND_COST * beyond
        regularizers = regularizers - settings.cross_entropy * (targets * second).sum(dim=2)
        right = targets.gather(2, second.detach().argmax(dim=2, keepdim=True))[..., 0]
        dropped = (batch.weights.any(dim=1) & ~has_path).sum()
        return Outcome(loss + (weights * regularizers).sum(), (weights * right).sum(), dropped)


def with_numerators(batch: Batch, needs_graph_batch: bool) -> LfmmiBatch:
    numerators = batch.supervision or [None] * len(batch.features)
    spans = torch.tensor([(0, 0) if each is None else each.span for each in numerators])
    graphs = numerator_graphs(numerators) if needs_graph_batch else None
    return LfmmiBatch(**vars(replace(batch, supervision=numerators)), spans=spans, graphs=graphs)


def lfmmi_loss(
    scores: torch.Tensor, batch: LfmmiBatch, graph: DenominatorGraph, leak: float, clamps: bool = True
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return the summed loss of `scores` [rows, outputs, pdfs], the numerator's posteriors, and which rows count."""
    frames = torch.arange(scores.shape[1], device=scores.device)
    inside = ((batch.spans[:, :1] <= frames) & (frames < batch.spans[:, 1:])).to(scores)
    if clamps:  # The numerator and the denominator see the same clamped scores. The gradient passes through the clamp.
        scores = scores + (scores.clamp(-SCORE_LIMIT, SCORE_LIMIT) - scores).detach()
    weighted = scale_gradient(scores, batch.weights) * inside[..., None]
    numerator, posteriors = log_numerator(weighted, batch.supervision or (), batch.graphs)
    has_path = numerator != -math.inf
    return (log_denominator(weighted, graph, leak) - numerator).where(has_path, 0).sum(), posteriors, has_path


def _phone_parts(hmm: Hmm) -> np.ndarray:
    """Number the pdfs so that two share a number if they are both the first frame of a phone, or both its rest."""
    is_rest = np.isin(np.arange(hmm.pdfs), hmm.transitions.pdf[hmm.transitions.is_loop])
    return np.unique(2 * hmm.phone_of_pdf + is_rest, return_inverse=True)[1]
