"""Frame cross-entropy with a weight on each frame."""

import torch


def weighted_cross_entropy(logits: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Σ w·CE, over logits [..., pdfs]. A frame of weight 0 has no effect."""
    losses = torch.nn.functional.cross_entropy(logits.flatten(0, -2), targets.flatten(), reduction="none")
    return losses @ weights.flatten()
