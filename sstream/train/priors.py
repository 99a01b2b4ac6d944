"""The prior probability of each tied state, which turns a network's posteriors into likelihoods."""

from __future__ import annotations

from collections.abc import Iterable

import torch

from sstream.models.network import Network
from sstream.stream.batch import Batch

_FRAMES = 200_000
_FLOOR = 0.01  # as a share of the even prior; it keeps unseen states from scoring well


@torch.no_grad()
def mean_posteriors(network: Network, batches: Iterable[Batch]) -> torch.Tensor:
    """Weighted as in training. Unlike counts of targets, these stay right after re-tuning."""
    mass, frames = torch.zeros(len(network.log_priors), dtype=torch.float64), 0
    for batch in batches:
        batch = batch.to(network.log_priors.device)
        mass += (batch.weights.flatten() @ network(batch.features).softmax(dim=2).flatten(0, 1)).cpu()
        if (frames := frames + batch.weights.numel()) >= _FRAMES:
            break
    return mass


def set_priors(network: Network, mass: torch.Tensor) -> None:
    network.log_priors.copy_((mass / mass.sum()).clamp(min=_FLOOR / len(mass)).log())
