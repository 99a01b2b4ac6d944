"""Frame cross-entropy with a weight on each frame."""

import torch


def weighted_cross_entropy(logits: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Σ w·CE, over logits [..., pdfs]. A frame of weight 0 has no effect."""
    losses = torch.nn.functional.cross_entropy(logits.flatten(0, -2), targets.flatten(), reduction="none")
    return losses @ weights.flatten()


def soft_cross_entropy(
    logits: torch.Tensor, targets: torch.Tensor, shares: torch.Tensor, weights: torch.Tensor
) -> torch.Tensor:
    """The same, where each frame has several `targets` [..., K] with these `shares` of its probability."""
    return -((logits.log_softmax(dim=-1).gather(-1, targets) * shares).sum(dim=-1) * weights).sum()
