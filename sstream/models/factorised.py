"""A layer of a factorised TDNN (Povey and others, 2018)."""

import torch
from torch import nn

_BYPASS = 0.66


class FactorisedLayer(nn.Module):
    """A bottleneck that looks `step` frames back, then a layer that looks as far ahead, added to its own input."""

    def __init__(self, step: int, width: int, bottleneck: int, dropout: float) -> None:
        super().__init__()
        self.step, self.dropout = step, dropout
        self.down = nn.Linear(2 * width, bottleneck, bias=False)
        nn.init.orthogonal_(self.down.weight)
        self.up, self.norm = nn.Linear(2 * bottleneck, width), nn.LayerNorm(width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        narrow = self.down(self._pairs(x))
        dropout = self.dropout if self.training else 0.0
        change = drop_for_whole_rows(self.norm(self.up(self._pairs(narrow)).relu_()), dropout)
        return change.add(x[:, self.step : -self.step], alpha=_BYPASS)

    @torch.no_grad()
    def constrain(self) -> None:
        """Move the bottleneck matrix M one step towards semi-orthogonality, M Mᵀ = α² I, with a floating scale α."""
        matrix = self.down.weight
        product = matrix @ matrix.T
        scale = product.square().sum() / product.trace()
        product.diagonal().sub_(scale)
        matrix.sub_(product @ matrix / (4 * scale))

    def _pairs(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([x[:, : -self.step], x[:, self.step :]], dim=2)


def drop_for_whole_rows(x: torch.Tensor, share: float) -> torch.Tensor:
    """Dropout with one mask for all frames of a row, since neighbouring frames could stand in for each other."""
    return x * ((torch.rand(len(x), 1, x.shape[2], device=x.device) >= share) / (1 - share)) if share else x
