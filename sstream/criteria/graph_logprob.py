"""The log-probability of a graph given a network's scores, on whichever device those are. Posteriors are its gradient.

A wrong gradient from a GPU must never pass in silence, so there are two guards. The first batches of each loss are also
computed on the CPU, which takes over if the results differ. And in every batch, the forward and the backward total must
agree, and each frame's posteriors must add up to 1. A row for which they do not gets NaN, which stops a training.
"""

from __future__ import annotations

import importlib.util
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from sstream.criteria.graph_batch import GraphBatch
from sstream.progress import note

Pass = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]
"""Takes scores [rows, frames, labels], and returns each row's log-probability and the labels' posteriors."""

_COMPARED_BATCHES, _TOLERANCE = 3, 1e-3
_compared: Counter[str] = Counter()
_distrusted: set[str] = set()


def has_kernels(device: torch.device) -> bool:
    """Tell whether the losses run on this device itself. Otherwise their scores are copied to the CPU."""
    return device.type in ("cuda", "meta") and _has_triton()


@cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def graph_logprob(
    name: str, scores: torch.Tensor, on_cpu: Pass, graphs: Callable[[], GraphBatch], leak: float = 0.0
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each row's log-probability, which has a gradient, and the posteriors. A row with no path gets -inf.

    `graphs` gives the graphs that `on_cpu` runs over, and is called only if the device has kernels.
    """
    values = scores.detach()
    if not has_kernels(scores.device) or name in _distrusted:
        totals, posteriors = on_cpu(values.cpu())
    elif scores.is_meta or _compared[name] >= _COMPARED_BATCHES:
        totals, posteriors = device_pass(values, graphs(), leak)
    else:
        totals, posteriors = _compared_pass(name, values, on_cpu, graphs(), leak)
    posteriors = posteriors.to(scores)
    return _WithGradient.apply(scores, totals.to(scores), posteriors), posteriors


def device_pass(scores: torch.Tensor, graphs: GraphBatch, leak: float = 0.0) -> tuple[torch.Tensor, torch.Tensor]:
    from sstream.criteria.triton_kernels import LOG_ZERO, launch

    graphs = graphs.map(lambda tensor: tensor.to(scores.device, non_blocking=True))
    with torch.cuda.device(scores.device if scores.is_cuda else -1):
        totals, posteriors, masses = launch(scores.float().contiguous(), graphs, leak)
    forward, backward = totals.masked_fill(totals < LOG_ZERO / 2, -torch.inf)
    is_sound = forward.isclose(backward, rtol=0, atol=10 * _TOLERANCE) & ((masses - 1).abs() < 10 * _TOLERANCE).all(
        dim=1
    )
    return forward.where(is_sound, torch.nan), posteriors.where(is_sound[:, None, None], torch.nan)


def _compared_pass(
    name: str, scores: torch.Tensor, on_cpu: Pass, graphs: GraphBatch, leak: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """Run both kernels, and return the results of the CPU's."""
    expected = on_cpu(scores.cpu())
    try:
        pairs = zip(device_pass(scores, graphs, leak), expected, strict=True)
        agree = all(found.cpu().float().allclose(wanted.float(), 1e-5, _TOLERANCE, True) for found, wanted in pairs)
        fault = None if agree else "its results differ from the CPU's"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton raises errors of many kinds where it lacks a compiler or a driver.
        fault = f"it cannot run here ({type(error).__name__}: {str(error).strip()[-200:]})"
    _compared[name] += 1
    if fault:
        _distrusted.add(name)
        note(f"The GPU kernel for {name} is not used, since {fault}. The CPU computes that loss, which is slower")
    return expected


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: torch.Tensor, totals: torch.Tensor, posteriors: torch.Tensor) -> torch.Tensor:
        ctx.posteriors = posteriors
        return totals.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        return gradients[0][:, None, None] * ctx.posteriors, None, None
