"""Fine-tune a CTC model on weighted words, or on lattices."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any

import torch

from sstream.criteria.ctc import WILDCARD, CtcGraph, TokenArc, ctc_graph, ctc_logprobs
from sstream.criteria.sequence import scale_gradient
from sstream.features.augment import AugmentSettings
from sstream.lang.lexicon import UNKNOWN
from sstream.models.model import Model
from sstream.pretrained.architectures import ARCHITECTURES
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.int8 import use_int8
from sstream.stream.batch import Batch
from sstream.train.finetuning import FinetuneObjective, FinetuneSettings
from sstream.train.objectives import Outcome

MAX_SECONDS = 60
_MIN_SECONDS = 0.1
_WILDCARD_SLACK_SECONDS = 0.1
_CACHED_SPELLINGS = 100_000


class CtcObjective(FinetuneObjective):
    """Words of weight 0, and words that the model cannot spell, are wildcards. Frame weights scale the gradient.

    An utterance of more than `MAX_SECONDS` is dropped, since attention over it would need too much memory.
    """

    def __init__(self, model: Model, settings: FinetuneSettings, augment: AugmentSettings) -> None:
        super().__init__(model, settings, augment)
        ctc = self._ctc
        ctc.network.get_submodule(self._architecture.head).requires_grad_()
        if settings.precision != "float32" and not self._in_bfloat16:
            use_int8(self.network)
        self.sample_rate, self.subsample = ctc.sample_rate, ctc.frame_subsampling
        self._normalize, self._spell = model.text_settings.normalizer(), lru_cache(_CACHED_SPELLINGS)(ctc.spell)
        self._numbers = {name: number for number, name in enumerate(ctc.tokens.names)}

    def load_network(self, model: Model) -> Any:
        self._ctc = CtcModel(model.in_float32())
        network = self._ctc.network
        self._architecture = ARCHITECTURES[network.config.model_type]
        transformer = attrgetter(self._architecture.transformer)(network)
        # The library's own masks draw from NumPy's generator, which a resumed run would not repeat. Layer drop would
        # leave ranks with different gradients to share. Some types keep it in the configuration, some in the module.
        self._original_config = copy.deepcopy(network.config)
        network.config.update({"layerdrop": 0.0, "apply_spec_augment": False})
        transformer.layerdrop = 0.0
        if hasattr(network, "freeze_feature_encoder"):  # Without this, it asks for the gradient of the waveform.
            network.freeze_feature_encoder()
        for layer in transformer.layers:  # The two widest dropouts would take a fifth of a CPU's time.
            layer.attention.dropout = layer.feed_forward.intermediate_dropout.p = 0.0
        return network

    def merged(self) -> Any:
        self._ctc.network.config = self._original_config
        return super().merged()

    def forward(self, batch: Batch) -> Outcome:
        is_too_long = batch.features.shape[1] > MAX_SECONDS * self.sample_rate
        logits, lengths = self._logits(batch, self.sample_rate if is_too_long else batch.features.shape[1])
        weights = batch.weights[:, torch.arange(logits.shape[1]).clamp(max=batch.weights.shape[1] - 1)]
        is_wanted = batch.weights.any(dim=1)
        graphs = [self._graph(batch, row) if is_wanted[row] and not is_too_long else None for row in range(len(logits))]
        totals, posteriors = ctc_logprobs(scale_gradient(logits, weights).log_softmax(dim=2), lengths.tolist(), graphs)
        has_path = totals != -math.inf
        right = posteriors.gather(2, logits.detach().argmax(dim=2, keepdim=True))[..., 0]
        return Outcome(-totals[has_path].sum(), (weights * right).sum(), int((is_wanted & ~has_path).sum()))

    def _logits(self, batch: Batch, samples: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the logits of the first `samples` of each row, and the number of frames of each."""
        ctc, shortest = self._ctc, round(_MIN_SECONDS * self.sample_rate)
        lengths = batch.lengths.clamp(shortest, max(samples, shortest))
        padded = torch.nn.functional.pad(batch.features[:, :samples], (0, shortest)).cpu().numpy()
        waveforms = [row[:length] for row, length in zip(padded, lengths.tolist(), strict=True)]
        inputs = ctc.extractor(
            waveforms, sampling_rate=self.sample_rate, padding=True, return_attention_mask=True, return_tensors="pt"
        ).to(batch.features.device)
        if not ctc.extractor.return_attention_mask:  # Such a model was trained on padding of zeros, with no mask.
            inputs.pop("attention_mask", None)
        frames = getattr(ctc.network, self._architecture.count_frames)(lengths)

        def mask(module: Any, given: tuple[Any, ...]) -> tuple[Any, ...]:
            return self.masked(given[0], frames, self.subsample), *given[1:]

        masked_input = attrgetter(self._architecture.masked_input)(ctc.network)
        with masked_input.register_forward_pre_hook(mask), self.autocast(batch.features.device):
            return ctc.network(**inputs).logits.float(), frames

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
                end = max(ends[last], starts[last + 1]) if last + 1 < len(batch.words[row]) else MAX_SECONDS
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
