"""What a stream yields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from sstream.criteria.graph_batch import GraphBatch
from sstream.features.augment import Distortion


@dataclass(kw_only=True)  # It is not frozen, since Lightning sets the fields of a copy when it changes precision.
class Batch:
    """A mini-batch. Each row is an utterance, a chunk of one, or a single frame.

    A filler batch, which only evens out the ranks' steps, has no ids, and one row of zeros with no weight.
    """

    ids: list[str]
    texts: list[str | None]
    features: torch.Tensor
    """[rows, frames, dimension], padded with zeros. Chunks have their context on both sides.

    A waveform is [rows, samples].
    """
    lengths: torch.Tensor
    """[rows]: the number of frames, or of a waveform's samples, before the padding."""
    weights: torch.Tensor
    """[rows, outputs], where an output is every `subsample`th frame. Padding has 0."""
    targets: torch.Tensor | None = None
    """[rows, outputs]: tied states, if the layer has alignments."""
    soft_targets: torch.Tensor | None = None
    """[rows, outputs, 8]: the likeliest tied states, if any source has soft targets."""
    soft_shares: torch.Tensor | None = None
    """[rows, outputs, 8]: the probabilities of the `soft_targets`."""
    words: list[list[str]] | None = None
    """With waveforms, each row's words as the layer has them, or without a layer as its transcript has them."""
    word_starts: torch.Tensor | None = None
    word_ends: torch.Tensor | None = None
    """[rows, words]: seconds from the start of the row. The words of a transcript all span the whole row."""
    word_weights: torch.Tensor | None = None
    """[rows, words]. Padding has 0, and so has each word of an utterance that is not to be trained on."""
    supervision: list[Any] | None = None
    """In sstream's own sequence training, each row's lattices. Their form is not public."""
    distortion: Distortion | None = None
    """In sstream's own training on a GPU, the augmentation that is still to be applied there."""
    starts: torch.Tensor
    """[rows]: the frame of its utterance at which a chunk starts, after its context. It can be below 0."""
    sources: torch.Tensor
    """[rows]: which of the stream's sources each row is from."""
    number: int = 0
    """The batch's place in the epoch, over all ranks."""

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        return self._map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Batch:
        return self._map(torch.Tensor.pin_memory)

    def _map(self, change: Callable[[torch.Tensor], Any]) -> Batch:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed = {name: change(x) for name, x in values.items() if isinstance(x, torch.Tensor)}
        changed |= {name: x.map(change) for name, x in values.items() if isinstance(x, Distortion | GraphBatch)}
        return replace(self, **changed)
