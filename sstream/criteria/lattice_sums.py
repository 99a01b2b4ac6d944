"""Three differentiable sums over a lattice, from which all the lattice criteria are built."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from sstream.lattice.expectations import expectation
from sstream.lattice.frame_sums import spread_over_arcs, sum_along_arcs
from sstream.lattice.lattice import Lattice
from sstream.lattice.posteriors import forward_backward


def arc_loglikes(loglikes: torch.Tensor, lattice: Lattice, pdf_of_label: np.ndarray) -> torch.Tensor:
    """Sum `loglikes` [frames, pdfs] along each arc. The result is in double precision on the CPU."""
    return _ArcSums.apply(loglikes, lattice, pdf_of_label)


def log_total(logprobs: torch.Tensor, lattice: Lattice) -> torch.Tensor:
    """Return the log of the summed probability of all paths. Its gradient by `logprobs` is the arcs' posteriors."""
    return _LogTotal.apply(logprobs, lattice)


def expected(logprobs: torch.Tensor, values: torch.Tensor, lattice: Lattice) -> torch.Tensor:
    """Return the sum of the arcs' `values` along a path, averaged over the paths by their posteriors."""
    return _Expected.apply(logprobs, values, lattice)


class _ArcSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loglikes: torch.Tensor, lattice: Lattice, pdf_of_label: np.ndarray) -> torch.Tensor:
        if len(loglikes) != (frames := lattice.state_frames()[-1]) or loglikes.shape[1] <= pdf_of_label.max():
            raise ValueError(f"scores of shape {list(loglikes.shape)} do not fit a lattice of {frames} frames")
        ctx.lattice = lattice
        ctx.pdf_of_label = pdf_of_label
        ctx.like = loglikes.new_empty(0, loglikes.shape[1])
        return torch.from_numpy(sum_along_arcs(lattice, loglikes.detach().cpu().numpy(), pdf_of_label))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        spread = spread_over_arcs(ctx.lattice, gradients[0].contiguous().numpy(), ctx.pdf_of_label, ctx.like.shape[1])
        return torch.from_numpy(spread).to(ctx.like), None, None


class _LogTotal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logprobs: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        costs = -logprobs.detach().numpy()
        alpha, beta = forward_backward(lattice, costs)
        ctx.posteriors = torch.from_numpy(np.exp(alpha[lattice.source] - costs + beta[lattice.target] - beta[0]))
        return torch.tensor(beta[0])

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        return gradients[0] * ctx.posteriors, None


class _Expected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logprobs: torch.Tensor, values: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        value, *ctx.derivatives = expectation(lattice, -logprobs.detach().numpy(), values.detach().numpy())
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        by_values, by_logprobs = map(torch.from_numpy, ctx.derivatives)
        return gradients[0] * by_logprobs, gradients[0] * by_values, None
