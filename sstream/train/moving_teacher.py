"""Labels that keep up with the student: its moving average decodes each batch (Manohar and others, 2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from sstream.features.augment import AugmentSettings
from sstream.models.pretrained import PretrainedModel
from sstream.runner.runtime import mixed_precision
from sstream.search.greedy import greedy_words
from sstream.stream.source import Source
from sstream.stream.weighting import LayerWeighting, spread_over_frames
from sstream.stream.words import TimedWords, stack_words
from sstream.train.ctc import CtcBatch, CtcObjective
from sstream.train.finetuning import FinetuneSettings
from sstream.train.objectives import Outcome

_FEWEST_LETTERS, _MOST_LETTERS = 0.6, 1.6  # as a share of those in the stored label


class MovingTeacherObjective(CtcObjective):
    """The teacher hears a row without SpecAugment, and its greedy words get weights by the source's own rule.

    A teacher that follows its student can slide with it into blanks. So a row keeps its stored label if the new one is
    far shorter or longer.
    """

    def __init__(
        self, model: PretrainedModel, settings: FinetuneSettings, augment: AugmentSettings, device: torch.device
    ) -> None:
        super().__init__(model, settings, augment, device)
        self._step = 1 - 0.5 ** (1 / settings.teacher_half_life)
        self._trained = {name: each for name, each in self._ctc.network.named_parameters() if each.requires_grad}
        self.averages = torch.nn.ParameterList(
            torch.nn.Parameter(each.detach().clone(), requires_grad=False) for each in self._trained.values()
        )
        self._weighers: dict[int, LayerWeighting] = {}

    def use_sources(self, sources: Sequence[Source]) -> None:
        labellings = {number: source.labelling for number, source in enumerate(sources) if source.labelling}
        self._weighers = {number: each.weigher for number, each in labellings.items() if each.weigher}

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return super().state_dict() | self.averages.state_dict(prefix="averages.")

    @torch.no_grad()
    def constrain(self) -> None:
        for average, weights in zip(self.averages, self._trained.values(), strict=True):
            average.lerp_(weights, self._step)

    def loss(self, batch: CtcBatch) -> Outcome:
        sources = batch.sources.tolist()
        rows = [row for row, graph in enumerate(batch.graphs) if graph is not None and sources[row] in self._weighers]
        return super().loss(self._relabelled(batch, rows) if rows else batch)

    @torch.no_grad()
    def _relabelled(self, batch: CtcBatch, rows: list[int]) -> CtcBatch:
        network, teacher = self._ctc.network, dict(zip(self._trained, self.averages, strict=True))
        inputs = batch.features[rows], None if batch.mask is None else batch.mask[rows]
        self.eval()
        with mixed_precision(batch.features.device, self._in_bfloat16):
            logits = torch.func.functional_call(network, teacher, inputs).logits
        self.train()
        logprobs, best = (each.cpu().numpy() for each in logits.float().log_softmax(dim=2).max(dim=2))
        graphs, weights = list(batch.graphs), batch.weights.clone()
        for row, own_best, own_logprobs in zip(rows, best, logprobs, strict=True):
            found = greedy_words(own_best[: batch.frames[row]], own_logprobs[: batch.frames[row]], self._ctc.tokens)
            stored = len("".join((batch.words or [])[row]))
            if not _FEWEST_LETTERS * stored <= len("".join(found.words)) <= _MOST_LETTERS * stored:
                continue
            own = self._weighers[int(batch.sources[row])].weights_of(found.confidences)
            starts, ends = (frames * self._ctc.frame_seconds for frames in (found.starts, found.ends))
            alone = replace(batch, supervision=None, **stack_words([TimedWords(found.words, starts, ends, own)]))
            graphs[row], frames = self._graph(alone, 0), min(batch.frames[row], weights.shape[1])
            weights[row, :frames] = torch.from_numpy(spread_over_frames(own, found.starts, found.ends, frames))
        return replace(batch, graphs=graphs, weights=weights, graph_batch=None)
