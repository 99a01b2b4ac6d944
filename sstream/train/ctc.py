"""Fine-tune a CTC model on weighted words, or on lattices."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import torch

from sstream.criteria.ctc import WILDCARD, CtcGraph, TokenArc, ctc_graph, ctc_graphs, ctc_logprobs
from sstream.criteria.graph_batch import GraphBatch
from sstream.criteria.sequence import scale_gradient
from sstream.features.augment import AugmentSettings
from sstream.lang.lexicon import UNKNOWN
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.int8 import use_int8
from sstream.runner.runtime import mixed_precision
from sstream.stream.batch import Batch
from sstream.train.finetuning import FinetuneObjective, FinetuneSettings
from sstream.train.objectives import Outcome

_MIN_SECONDS = 0.1
_WILDCARD_SLACK_SECONDS = 0.1
_CACHED_SPELLINGS = 100_000


@dataclass(kw_only=True)
class CtcBatch(Batch):
    """Its `features` are the output of the model's feature extractor."""

    mask: torch.Tensor | None
    frames: list[int]
    graphs: list[CtcGraph | None]
    graph_batch: GraphBatch | None


class CtcObjective(FinetuneObjective):
    """Words of weight 0, and words that the model cannot spell, are wildcards. Frame weights scale the gradient.

    An utterance that is longer than the architecture allows is dropped.
    """

    def __init__(
        self, model: PretrainedModel, settings: FinetuneSettings, augment: AugmentSettings, device: torch.device
    ) -> None:
        super().__init__(model, settings, augment, device)
        ctc = self._ctc
        if settings.precision != "float32" and not self._in_bfloat16 and self._architecture.trains_in_int8:
            use_int8(self.network)
        self._longest_seconds = self._architecture.longest_training_seconds
        self.sample_rate, self.subsample = ctc.sample_rate, ctc.frame_subsampling
        self._normalize, self._spell = model.text_settings.normalizer(), lru_cache(_CACHED_SPELLINGS)(ctc.spell)
        self._numbers = {name: number for number, name in enumerate(ctc.tokens.names)}

    def load_network(self, model: PretrainedModel) -> Any:
        self._ctc, self._architecture = CtcModel(model), architecture_of(model)
        self._original_config = copy.deepcopy(self._ctc.network.config)
        self._architecture.prepare_for_training(self._ctc.network)
        return self._ctc.network

    def always_trained(self) -> Iterable[torch.nn.Parameter]:
        head: torch.nn.Module = self._ctc.network.get_submodule(self._architecture.head)
        return head.parameters()

    def merged(self) -> Any:
        self._ctc.network.config = self._original_config
        return super().merged()

    def collate(self, batch: Batch) -> CtcBatch:
        ctc, shortest = self._ctc, round(_MIN_SECONDS * self.sample_rate)
        is_too_long = batch.features.shape[1] > self._longest_seconds * self.sample_rate
        samples = self.sample_rate if is_too_long else batch.features.shape[1]
        lengths = batch.lengths.clamp(shortest, max(samples, shortest))
        padded = torch.nn.functional.pad(batch.features[:, :samples], (0, shortest)).numpy()
        waveforms = [row[:length] for row, length in zip(padded, lengths.tolist(), strict=True)]
        features, mask = self._architecture.training_inputs(ctc.extractor, waveforms)
        is_wanted = batch.weights.any(dim=1) & (not is_too_long)
        frames = self._architecture.count_frames(ctc.network, lengths).tolist()
        graphs = [self._graph(batch, row) if is_wanted[row] else None for row in range(len(lengths))]
        return CtcBatch(
            **vars(replace(batch, features=features)),
            mask=mask,
            frames=frames,
            graphs=graphs,
            graph_batch=ctc_graphs(frames, graphs) if self.needs_graph_batches else None,
        )

    def loss(self, batch: CtcBatch) -> Outcome:
        network, device = self._ctc.network, batch.features.device
        with (
            self._architecture.masking(network, lambda frames: self.masked(frames, batch.frames, self.subsample)),
            mixed_precision(device, self._in_bfloat16),
        ):
            logits = network(batch.features, batch.mask).logits.float()
        weights = batch.weights[:, torch.arange(logits.shape[1], device=device).clamp(max=batch.weights.shape[1] - 1)]
        totals, posteriors = ctc_logprobs(
            scale_gradient(logits, weights).log_softmax(dim=2), batch.frames, batch.graphs, batch.graph_batch
        )
        has_path = totals != -math.inf
        right = posteriors.gather(2, logits.detach().argmax(dim=2, keepdim=True))[..., 0]
        # The scores of a network that has diverged leave no path. They must make the loss NaN, and not 0.
        loss = 0 * logits.detach().square().sum() - totals.where(has_path, 0).sum()
        return Outcome(loss, (weights * right).sum(), (batch.weights.any(dim=1) & ~has_path).sum())

    def _graph(self, batch: Batch, row: int) -> CtcGraph:
        lattice = batch.supervision[row] if batch.supervision else None
        return ctc_graph(lattice or list(self._word_arcs(batch, row)), self._ctc.tokens.blank)

    def _word_arcs(self, batch: Batch, row: int) -> Iterator[TokenArc]:
        """Yield the best path. A run of wildcards is one, and lies between the words around it."""
        assert batch.words is not None and batch.word_weights is not None
        assert batch.word_starts is not None and batch.word_ends is not None
        starts, ends, weights = (
            each[row].tolist() for each in (batch.word_starts, batch.word_ends, batch.word_weights)
        )
        spoken = [
            (self._spell(word, number == 0) if weights[origin] and word != UNKNOWN else None, origin)
            for number, (word, origin) in enumerate(self._normalize.with_origins(batch.words[row]))
        ]
        separator = [] if self._ctc.tokens.separator is None else [self._ctc.tokens.separator]
        arcs: list[TokenArc] = []
        for is_wildcard, group in groupby(spoken, lambda pair: pair[0] is None):
            run = list(group)
            if is_wildcard:
                first, last = run[0][1], run[-1][1]
                start = min(starts[first], ends[first - 1]) if first else 0.0
                end = max(ends[last], starts[last + 1]) if last + 1 < len(batch.words[row]) else self._longest_seconds
                seconds = start - _WILDCARD_SLACK_SECONDS, end + _WILDCARD_SLACK_SECONDS
                first_frame, end_frame = (round(each / self._ctc.frame_seconds) for each in seconds)
                arcs.append(TokenArc(0, 0, [WILDCARD], frames=(first_frame, end_frame)))
            else:
                arcs += [TokenArc(0, 0, [self._numbers[name] for name in spelling or ()]) for spelling, _ in run]
        for number, arc in enumerate(arcs):
            yield arc._replace(source=2 * number, target=2 * number + 1)
            yield TokenArc(2 * number + 1, 2 * number + 2, separator)
        if arcs and separator:  # Some models end an utterance with a separator, and some do not.
            yield TokenArc(2 * len(arcs) - 1, 2 * len(arcs), [])
