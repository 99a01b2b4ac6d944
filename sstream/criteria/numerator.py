"""The numerator of LF-MMI: the summed probability of the label sequences that a chunk's supervision allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sstream.hmm.splitting import END, HALF, START, Numerator
from sstream.kernel import kernel
from sstream.lattice.posteriors import log_add


def log_numerator(scores: torch.Tensor, numerators: Sequence[Numerator | None]) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each chunk's numerator log-probability, and the pdf posteriors, which are its gradient.

    `scores` is [chunks, frames, pdfs]. A chunk with no path gets -inf, and no gradient.
    """
    return _Numerator.apply(scores, numerators)


class _Numerator(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: torch.Tensor, numerators: Sequence[Numerator | None]) -> Any:
        values = np.ascontiguousarray(scores.detach().cpu().numpy())
        posteriors = np.zeros_like(values)
        totals = [
            -math.inf if numerator is None else _forward_backward(numerator.phones, numerator.states, x, out)
            for numerator, x, out in zip(numerators, values, posteriors, strict=True)
        ]
        ctx.posteriors = torch.from_numpy(posteriors).to(scores)
        ctx.mark_non_differentiable(constant := ctx.posteriors.detach())
        return scores.new_tensor(totals), constant

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        return gradients[0][:, None, None] * ctx.posteriors, None


@kernel
def _forward_backward(phones: np.ndarray, states: int, scores: np.ndarray, posteriors: np.ndarray) -> float:
    """Return one chunk's log-probability, and add its pdf posteriors to `posteriors` [frames, pdfs].

    Each arc is a phone. It emits `first_pdf` and then `loop_pdf`, or only `loop_pdf` if it began before the chunk.
    """
    alpha, beta = np.full(states, -np.inf), np.full(states, -np.inf)
    logprobs = np.empty(len(phones))
    alpha[START] = beta[END] = 0
    for number in range(len(phones)):
        phone = phones[number]
        if phone.start < 0 or phone.end > len(scores):
            raise ValueError("a numerator lies outside its chunk")
        logprob = -np.float64(phone.cost)
        for t in range(phone.start, phone.end):
            logprob += scores[t, phone.first_pdf if t == phone.start and phone.first_pdf != HALF else phone.loop_pdf]
        logprobs[number] = logprob
        alpha[phone.target] = log_add(alpha[phone.target], alpha[phone.source] + logprob)
    if not alpha[END] > -np.inf:
        return alpha[END]
    for number in range(len(phones) - 1, -1, -1):
        phone = phones[number]
        onward = logprobs[number] + beta[phone.target]
        beta[phone.source] = log_add(beta[phone.source], onward)
        posterior = math.exp(alpha[phone.source] + onward - alpha[END])
        for t in range(phone.start, phone.end):
            pdf = phone.first_pdf if t == phone.start and phone.first_pdf != HALF else phone.loop_pdf
            posteriors[t, pdf] += posterior
    return alpha[END]
