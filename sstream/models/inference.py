"""A trained network as a source of log-likelihoods."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch

from sstream.models.network import Network, SplicedNetwork
from sstream.runner.runtime import NumberType

_BLOCK_FRAMES = 1024


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether a device has native bfloat16. Elsewhere bfloat16 is emulated, and slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    checks = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return any(check() for check in checks)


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
        """Return log-posteriors minus log-priors. The utterances are concatenated, and scored in fixed-size blocks."""
        network, context = self._network, self._network.context
        padded = [np.pad(features, ((context, context), (0, 0)), "edge") for features in utterances]
        # A user's module may look at any frame, and subsampling must count from each utterance's start.
        if not isinstance(network, SplicedNetwork) or network.subsample > 1:
            logits = (network(torch.from_numpy(features)[None].to(self._device))[0] for features in padded)
            return [(each.log_softmax(dim=1) - network.log_priors).cpu().numpy() for each in logits]
        joined = torch.from_numpy(np.concatenate(padded)).to(self._device, self._dtype)
        scores = torch.empty(len(joined) - 2 * context, len(network.log_priors))
        for first in range(0, len(scores), _BLOCK_FRAMES):
            hidden = network.hidden(joined[None, first : first + _BLOCK_FRAMES + 2 * context])[0]
            logposteriors = network.output(hidden.float()).log_softmax(dim=1)
            scores[first : first + _BLOCK_FRAMES] = logposteriors.sub_(network.log_priors)
        starts = np.cumsum([0, *map(len, padded)])
        return [scores.numpy()[start : start + len(each)] for start, each in zip(starts, utterances, strict=False)]
