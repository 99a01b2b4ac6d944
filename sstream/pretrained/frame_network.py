"""A pretrained network that turns a batch of waveforms into frames, such as a CTC model's logits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn


class FrameNetwork(nn.Module):
    """The default runs the model of transformers on one waveform at a time, with its own feature extractor.

    A subclass computes the features on the device and runs a padded batch. An utterance's frames must not depend on the
    padding, and the host must not wait for the device.
    """

    can_be_packed = False
    """Whether the network only calls its linear layers, and never reads their weights."""
    window_seconds = 30
    """Longer audio is run in overlapping windows."""
    cpu_batch_seconds = 1.0
    """The size of batch beyond which a CPU gains nothing."""

    def __init__(self, network: Any, extractor: Any) -> None:
        super().__init__()
        self.network, self.extractor = network, extractor

    def forward(self, waveforms: Sequence[np.ndarray]) -> tuple[torch.Tensor, np.ndarray]:
        """Return [rows, frames, width], and how many frames of each row are not padding."""
        rows = [self._alone(waveform) for waveform in waveforms]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True), np.array([len(row) for row in rows])

    def exact_modules(self) -> list[nn.Module]:
        """List the modules that stay in float32, because rounding there would change words."""
        return []

    def _alone(self, waveform: np.ndarray) -> torch.Tensor:
        inputs = self.extractor(waveform, sampling_rate=self.extractor.sampling_rate, return_tensors="pt")
        logits: torch.Tensor = self.network(**inputs.to(self.network.device, dtype=self.network.dtype)).logits[0]
        if "attention_mask" in inputs and hasattr(self.network, "_get_output_attention_mask"):
            # Some models can end with a frame of padding, whose scores mean nothing.
            return logits[self.network._get_output_attention_mask(inputs["attention_mask"], len(logits))[0]]
        return logits
