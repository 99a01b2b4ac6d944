"""The optimisers: SGD, AdamW and Muon (Jordan and others, 2024).

Muon takes the momentum of a hidden layer's weight matrix, and moves all of its singular values to about 1. Rare
directions then learn as fast as common ones, much as with Kaldi's natural gradient. torch's own Muon always does this
in bfloat16, which many CPUs lack.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from sstream.runner.runtime import has_bfloat16
from sstream.train.settings import TrainSettings

_OUTPUT_LAYERS = "output.weight", "second.weight", "lm_head.weight"
# Five rounds of a x + b x³ + c x⁵ take any singular value from 0.002 to 1 into the range from 0.68 to 1.21.
_ROUNDS, _POLYNOMIAL = 5, (3.4445, -4.7750, 2.0315)
_ADAM_STEP = 0.2  # AdamW's steps have about this root mean square, so one learning rate suits both.


def make_optimizer(module: torch.nn.Module, settings: TrainSettings) -> torch.optim.Optimizer:
    trained = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    matrices, others = [p for p in trained.values() if p.ndim > 1], [p for p in trained.values() if p.ndim <= 1]
    groups = [{"params": matrices, "weight_decay": settings.weight_decay}, {"params": others, "weight_decay": 0.0}]
    if settings.optimizer == "sgd":
        return torch.optim.SGD(groups, settings.learning_rate, momentum=settings.momentum)
    options: dict[str, Any] = {"lr": settings.learning_rate, "betas": (settings.momentum, 0.999)}
    options["fused"] = not any(parameter.is_meta for parameter in matrices)
    if settings.optimizer == "adamw":
        return torch.optim.AdamW(groups, **options)
    return Muon(
        groups, [p for name, p in trained.items() if p.ndim == 2 and not name.endswith(_OUTPUT_LAYERS)], options
    )


class Muon(torch.optim.AdamW):
    """Muon for the matrices `hidden`, which are in the first of the groups, and AdamW for all other parameters."""

    def __init__(self, groups: list[dict[str, Any]], hidden: list[torch.nn.Parameter], options: dict[str, Any]) -> None:
        super().__init__(groups, **options)
        self._hidden = hidden
        self.map: Callable[..., Iterable[object]] = map
        """Applies a function to each matrix. A pool's `map` spreads them over its threads."""

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        matrices = [matrix for matrix in self._hidden if matrix.grad is not None]
        for matrix in matrices:
            if not self.state[matrix]:  # These are AdamW's names, so a checkpoint of AdamW resumes with its momentum.
                self.state[matrix].update(step=torch.zeros(()), exp_avg=torch.zeros_like(matrix))
        list(self.map(self._move, matrices))
        super().step()

    @torch.no_grad()
    def _move(self, matrix: torch.nn.Parameter) -> None:
        assert matrix.grad is not None
        group, average = self.param_groups[0], self.state[matrix]["exp_avg"]
        rate, momentum = group["lr"], group["betas"][0]
        direction = matrix.grad.lerp(average.lerp_(matrix.grad, 1 - momentum), momentum)
        direction = orthogonalize(direction.bfloat16() if has_bfloat16(matrix.device) else direction)
        matrix.mul_(1 - rate * group["weight_decay"])
        matrix.sub_(direction, alpha=rate * _ADAM_STEP * math.sqrt(max(matrix.shape)))
        matrix.grad = None  # AdamW passes over it.


def orthogonalize(matrix: torch.Tensor) -> torch.Tensor:
    """Return a matrix with the same singular vectors, and singular values near 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    x, (a, b, c) = matrix / matrix.norm().clamp(min=1e-20), _POLYNOMIAL
    for _ in range(_ROUNDS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
