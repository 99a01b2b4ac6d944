"""A layer of a factorised TDNN (Povey and others, 2018)."""

import torch
from torch import nn

from sstream.models.random_draws import uniform_for_rows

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
        # Each half of `down` is applied before the frames are paired, so that only narrow tensors are sliced.
        halves = torch.cat(self.down.weight.chunk(2, dim=1))
        earlier, later = nn.functional.linear(x, halves).chunk(2, dim=2)
        narrow = earlier[:, : -self.step] + later[:, self.step :]
        pairs = torch.cat([narrow[:, : -self.step], narrow[:, self.step :]], dim=2)
        change = drop_for_whole_rows(self.norm(self.up(pairs).relu()), self.dropout if self.training else 0.0)
        return change.add(x[:, self.step : -self.step], alpha=_BYPASS)

    @torch.no_grad()
    def constrain(self) -> None:
        """Move the bottleneck matrix M one step towards semi-orthogonality, M Mᵀ = α² I, with a floating scale α."""
        matrix = self.down.weight
        product = matrix @ matrix.T
        scale = product.square().sum() / product.trace()
        product.diagonal().sub_(scale)
        matrix.sub_(product @ matrix / (4 * scale))


def drop_for_whole_rows(x: torch.Tensor, share: float) -> torch.Tensor:
    """Dropout with one mask for all frames of a row, since neighbouring frames could stand in for each other."""
    if not share:
        return x
    kept = uniform_for_rows(x) >= share
    return x * (kept / (1 - share)).to(x.dtype)
