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
        change = drop_for_whole_rows(self.norm(self.up(self._pairs(narrow)).relu_()), self.dropout * self.training)
        return change.add(x[:, self.step : -self.step], alpha=_BYPASS)

    @torch.no_grad()
    def constrain(self) -> None:
        """One step towards M Mᵀ = α² I, for whatever scale α the bottleneck M has."""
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
