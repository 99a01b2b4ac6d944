"""Frame cross-entropy with a weight on each frame."""

import torch


def weighted_cross_entropy(logits: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Return the weighted sum of the frames' cross-entropies, for logits [..., pdfs]. Weight 0 ignores a frame."""
    losses = torch.nn.functional.cross_entropy(logits.flatten(0, -2), targets.flatten(), reduction="none")
    return losses @ weights.flatten()


def soft_cross_entropy(
    logits: torch.Tensor, targets: torch.Tensor, shares: torch.Tensor, weights: torch.Tensor
) -> torch.Tensor:
    """Return the weighted sum of the frames' cross-entropies against soft targets.

    Each frame has K `targets` [..., K], whose probabilities are `shares` [..., K].
    """
    return -((logits.log_softmax(dim=-1).gather(-1, targets) * shares).sum(dim=-1) * weights).sum()
