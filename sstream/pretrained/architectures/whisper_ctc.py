"""Whisper's encoder with a CTC layer in place of its decoder. It is small enough to train on a CPU."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import ATTENTION, Architecture, changing_output
from sstream.pretrained.cpu_layers import use_own_attention
from sstream.pretrained.frame_network import FrameNetwork
from sstream.pretrained.loading import load_weights
from sstream.runner.batches import length_mask

_HOP = 160  # samples


class WhisperCtcArchitecture(Architecture):
    is_accurate_in_bfloat16 = True
    lora_targets = (*ATTENTION, "fc1", "fc2")
    never_trained = ("embed_positions.",)
    longest_training_seconds = 30

    def load(self, model: PretrainedModel) -> Any:
        from sstream.pretrained.whisper_ctc import WhisperEncoderForCTC

        return load_weights(model, WhisperEncoderForCTC)

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        use_own_attention(network)
        return PaddedWhisperCtc(network, extractor)

    def plain_network(self, network: Any, extractor: Any) -> FrameNetwork:
        return PaddedWhisperCtc(network, extractor)

    def prepare_for_training(self, network: Any) -> None:
        use_own_attention(network)

    def training_inputs(self, extractor: Any, waveforms: Sequence[np.ndarray]) -> tuple[Any, Any]:
        return _log_mel(extractor, waveforms)

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        return changing_output(network.input_frames, mask)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return (samples // _HOP + 1) // 2


class PaddedWhisperCtc(FrameNetwork):
    can_be_packed = True

    def forward(self, waveforms: Sequence[np.ndarray]) -> tuple[torch.Tensor, np.ndarray]:
        (features, mask), network = _log_mel(self.extractor, waveforms), self.network
        features, mask = (each.to(network.device, non_blocking=True) for each in (features, mask))
        logits = network(features.to(network.dtype), mask if len(waveforms) > 1 else None).logits
        return logits, (np.array(list(map(len, waveforms))) // _HOP + 1) // 2


def _log_mel(extractor: Any, waveforms: Sequence[np.ndarray]) -> tuple[torch.Tensor, torch.Tensor]:
    """Each row's features are computed alone, so that padding cannot change them."""
    options = {"sampling_rate": extractor.sampling_rate, "padding": "longest", "return_tensors": "pt"}
    rows = [extractor(waveform, **options).input_features[0].T for waveform in waveforms]
    features, lengths = pad_sequence(rows, batch_first=True), np.array(list(map(len, rows)))
    return features.mT, length_mask(lengths, features.shape[1], features.device)
