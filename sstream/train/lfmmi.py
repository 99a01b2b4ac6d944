"""Lattice-free MMI (Povey and others, 2016), as an objective."""

from __future__ import annotations

from typing import Literal

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from sstream.criteria.denominator import SCORE_LIMIT, log_denominator
from sstream.criteria.numerator import log_numerator
from sstream.criteria.sequence import scale_gradient
from sstream.hmm.chain import SUBSAMPLE
from sstream.hmm.denominator_graph import DenominatorGraph
from sstream.models.network import SplicedNetwork
from sstream.settings import Settings
from sstream.stream.batch import Batch
from sstream.train.objectives import Objective, Outcome, with_context

SHIFT = SUBSAMPLE // 2
_SOFT_LIMIT, _BEYOND_COST = 20.0, 0.01


class LfmmiSettings(Settings):
    supervision: Literal["best_words", "best_phones", "naive", "smart", "whole_silence", "whole_speed"] = Field(
        default="smart", description="Of untranscribed speech: its best path; its lattice, split; or unsplit."
    )
    chunk_frames: PositiveInt = Field(default=150, multiple_of=SUBSAMPLE, description="Of 10 ms.")
    tolerance: NonNegativeInt = Field(
        default=1, le=10, description="Frames of 30 ms by which a decoded phone may move."
    )
    transcribed_tolerance: NonNegativeInt = Field(default=2, le=10, description="The same for a transcribed one.")
    lm_scale: float = Field(
        default=0.5, ge=0, le=1, description="Of a lattice's costs; the denominator's get the rest."
    )
    beam: NonNegativeFloat = Field(default=4.0, description="Lattices are pruned to this, if they were stored wider.")
    tied_states: PositiveInt | None = Field(default=None, description="Leaves of its own tree; by default √frames.")
    phone_order: int = Field(default=3, ge=3, le=5, description="Of the denominator's n-gram.")
    leak: NonNegativeFloat = Field(default=0.1, description="Of the leaky HMM.")
    cross_entropy: NonNegativeFloat = Field(default=0.1, description="The weight of a second output's cross-entropy.")
    output_l2: NonNegativeFloat = Field(default=5e-5, description="The weight of half the squared outputs.")


class LfmmiObjective(Objective):
    """log denominator - log numerator, and two regularisers. Frame weights scale the gradient.

    Chunks come with `SHIFT` more frames of context than the network needs. Each batch is moved by up to that, so that
    all frames get their turn at the lower rate. Outputs beyond the utterance are 0 on both sides, and cancel.
    """

    network: SplicedNetwork

    def __init__(
        self, network: SplicedNetwork, graph: DenominatorGraph, settings: LfmmiSettings, chunked: bool
    ) -> None:
        super().__init__(network)
        self._graph, self._settings, self._chunked = graph, settings, chunked
        self.second = torch.nn.Linear(network.output.in_features, network.output.out_features)
        for parameter in self.second.parameters():
            torch.nn.init.zeros_(parameter)

    def forward(self, batch: Batch) -> Outcome:
        settings, numerators = self._settings, batch.supervision or [None] * len(batch.features)
        features = batch.features if self._chunked else with_context(batch, self.network.context + SHIFT)
        shift = int(torch.randint(2 * SHIFT + 1, ())) if self.training else SHIFT
        hidden = self.network.hidden(features[:, shift : features.shape[1] - 2 * SHIFT + shift])
        scores, frames = self.network.output(hidden), torch.arange(hidden.shape[1])
        spans = torch.tensor([(0, 0) if each is None else each.span for each in numerators])
        inside = ((spans[:, :1] <= frames) & (frames < spans[:, 1:])).to(scores)
        # The limit holds on both sides, and lets the gradient through.
        limited = scores + (scores.clamp(-SCORE_LIMIT, SCORE_LIMIT) - scores).detach()
        weighted = scale_gradient(limited, batch.weights) * inside[..., None]

        numerator, posteriors = log_numerator(weighted, numerators)
        has_path = numerator.isfinite()
        weights = batch.weights * has_path[:, None]
        loss = (log_denominator(weighted, self._graph, settings.leak) - numerator)[has_path].sum()
        second = self.second(hidden).log_softmax(dim=2)
        beyond = (scores.abs() - _SOFT_LIMIT).relu().square().sum(dim=2) if scores.abs().max() > _SOFT_LIMIT else 0
        regularizers = settings.output_l2 / 2 * scores.square().sum(dim=2) + _BEYOND_COST * beyond
        regularizers = regularizers - settings.cross_entropy * (posteriors * second).sum(dim=2)
        right = posteriors.gather(2, second.detach().argmax(dim=2, keepdim=True))[..., 0]
        dropped = int((batch.weights.any(dim=1) & ~has_path).sum())
        return Outcome(loss + (weights * regularizers).sum(), (weights * right).sum(), dropped)
