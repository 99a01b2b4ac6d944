"""The prior probability of each tied state, which turns a network's posteriors into likelihoods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch

from sstream.models.network import Network
from sstream.stream.batch import Batch

_SCORED_FRAMES, _COUNTED_FRAMES = 200_000, 3_000_000
_FLOOR = 0.01  # as a share of the even prior; it keeps unseen states from scoring well


@torch.no_grad()
def mean_posteriors(network: Network, batches: Iterable[Batch]) -> torch.Tensor:
    """Estimate the priors as the network's mean posteriors, with frames weighted as in training.

    Unlike counts of targets, these priors stay right after re-tuning.
    """
    mass = torch.zeros(len(network.log_priors), dtype=torch.float64)
    for batch in (batch.to(network.log_priors.device) for batch in _first(batches, _SCORED_FRAMES)):
        mass += (batch.weights.flatten() @ network(batch.features).softmax(dim=2).flatten(0, 1)).cpu()
    return _floored(mass)


def target_shares(batches: Iterable[Batch], pdfs: int) -> torch.Tensor:
    """Return each state's share of the frame weight. Under the state-level loss, that is its share of the segments."""
    mass = torch.zeros(pdfs, dtype=torch.float64)
    for batch in _first(batches, _COUNTED_FRAMES):
        assert batch.targets is not None
        mass += torch.bincount(batch.targets.flatten(), batch.weights.flatten(), pdfs)
    return _floored(mass)


def _first(batches: Iterable[Batch], frames: int) -> Iterator[Batch]:
    """Yield batches until they hold `frames` frames."""
    for batch in batches:
        yield batch
        if (frames := frames - batch.weights.numel()) <= 0:
            return


def _floored(mass: torch.Tensor) -> torch.Tensor:
    shares = (mass / mass.sum().clamp(min=1e-30)).clamp(min=_FLOOR / len(mass))
    return shares / shares.sum()
