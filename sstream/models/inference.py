"""A trained network as a source of log-likelihoods."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch

from sstream.models.network import Network, SplicedNetwork
from sstream.runner.runtime import NumberType, has_bfloat16

_CPU_BLOCK_OUTPUTS, _GPU_BLOCK_OUTPUTS = 1024, 32_768  # A CPU's block stays in its cache.


def can_use_bfloat16(network: Network, device: torch.device) -> bool:
    """Tell whether the network can run in bfloat16 on a device. Only built-in networks without subsampling can."""
    return has_bfloat16(device) and isinstance(network, SplicedNetwork) and network.subsample == 1


class Scorer:
    """Computes a network's log-likelihoods. In bfloat16, only the hidden layers use that type, if the device has it."""

    def __init__(self, network: Network, device: torch.device, number_type: NumberType = "float32") -> None:
        self._device = device
        self._dtype = (
            torch.bfloat16 if number_type == "bfloat16" and can_use_bfloat16(network, device) else torch.float32
        )
        self._network = copy.deepcopy(network).to(self._device)
        if isinstance(self._network, SplicedNetwork):
            self._network.hidden.to(self._dtype)

    @torch.inference_mode()
    def __call__(self, utterances: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return log-posteriors minus log-priors [frames, pdfs] for each utterance's features."""
        network, context = self._network, self._network.context
        if not isinstance(network, SplicedNetwork):  # A user's module may look at any frame.
            padded = (np.pad(features, ((context, context), (0, 0)), "edge") for features in utterances)
            logits = (network(torch.from_numpy(features)[None].to(self._device))[0] for features in padded)
            return [(each.log_softmax(dim=1) - network.log_priors).cpu().numpy() for each in logits]
        # The utterances are joined, each from a multiple of `step` frames on, where subsampling would start by itself.
        step = network.subsample
        rests = [context + -(len(features) + 2 * context) % step for features in utterances]
        rows = [np.pad(each, ((context, rest), (0, 0)), "edge") for each, rest in zip(utterances, rests, strict=True)]
        scores = self.score_frames(torch.from_numpy(np.concatenate(rows)).to(self._device, self._dtype)).cpu().numpy()
        starts = np.cumsum([0, *map(len, rows)]) // step
        return [scores[start : start - (-len(each) // step)] for start, each in zip(starts, utterances, strict=False)]

    def score_frames(self, features: torch.Tensor) -> torch.Tensor:
        """Run a built-in network over [frames, dimension] on the device, in blocks."""
        network, blocks = cast(SplicedNetwork, self._network), []
        size = network.subsample * (_CPU_BLOCK_OUTPUTS if self._device.type == "cpu" else _GPU_BLOCK_OUTPUTS)
        for first in range(0, len(features) - 2 * network.context, size):
            hidden = network.hidden(features[None, first : first + size + 2 * network.context])[0]
            blocks.append(network.output(hidden.float()).log_softmax(dim=1).sub_(network.log_priors))
        return torch.cat(blocks)
