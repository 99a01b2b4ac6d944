"""The numerator of LF-MMI: the summed probability of the label sequences that a chunk's supervision allows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from sstream.criteria.graph_batch import FrameGraph, GraphBatch
from sstream.criteria.graph_logprob import graph_logprob
from sstream.hmm.splitting import END, HALF, START, Numerator
from sstream.kernel import kernel
from sstream.lattice.posteriors import log_add


def log_numerator(
    scores: torch.Tensor, numerators: Sequence[Numerator | None], graphs: GraphBatch | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each chunk's numerator log-probability, and the pdf posteriors, which are its gradient.

    `scores` is [chunks, frames, pdfs]. A chunk with no path gets -inf, and no gradient. `graphs` is the result of
    `numerator_graphs`, if a loader worker has made it already.
    """
    if any(each and not 0 <= each.span[0] <= max(each.span) <= scores.shape[1] for each in numerators):
        raise ValueError("a numerator lies outside its chunk")

    def on_cpu(scores: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        values = np.ascontiguousarray(scores.numpy())
        posteriors = np.zeros_like(values)
        totals = [
            -math.inf if numerator is None else _forward_backward(numerator.phones, numerator.states, x, out)
            for numerator, x, out in zip(numerators, values, posteriors, strict=True)
        ]
        return scores.new_tensor(totals), torch.from_numpy(posteriors)

    return graph_logprob("LF-MMI's numerator", scores, on_cpu, lambda: graphs or numerator_graphs(numerators))


def numerator_graphs(numerators: Sequence[Numerator | None]) -> GraphBatch:
    return GraphBatch.of([_unrolled(each) if each and len(each.phones) else None for each in numerators])


def _unrolled(numerator: Numerator) -> FrameGraph:
    (source, target, label, frame), cost, initial = _unroll(numerator.phones, numerator.states, *numerator.span)
    final, frames = np.where(np.arange(len(initial)), -np.inf, 0), np.column_stack([frame, frame + 1])
    return FrameGraph(source, target, label, cost, frames, initial, final, numerator.span, is_unrolled=True)


@kernel
def _unroll(phones: np.ndarray, states: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each phone into an arc for each of its frames, and number the states anew at each frame.

    Return the arcs' sources, targets, pdfs and frames, their costs, and the initial log-probabilities. START and END
    are both state 0. A phone with no frames can only leave START, so it makes its target an initial state.
    """
    slot, used, count = np.full(states, -1), np.zeros(end + 1, np.int64), 0
    slot[START] = slot[END] = 0
    used[first] = used[end] = 1
    for number in range(len(phones)):
        count += phones[number].end - phones[number].start
    arcs, costs, initial = np.empty((4, count), np.int32), np.zeros(count, np.float32), np.full(count + states, -np.inf)
    initial[0], count = 0.0 if first < end else -np.inf, 0
    for number in range(len(phones)):
        phone = phones[number]
        for state, time in (phone.source, phone.start), (phone.target, phone.end):
            if slot[state] < 0:
                slot[state], used[time] = used[time], used[time] + 1
        if phone.start == phone.end:
            initial[slot[phone.target]] = log_add(initial[slot[phone.target]], -np.float64(phone.cost))
        here = slot[phone.source]
        for t in range(phone.start, phone.end):
            following = slot[phone.target] if t + 1 == phone.end else used[t + 1]
            used[t + 1] += t + 1 < phone.end
            arcs[0, count], arcs[1, count], arcs[3, count] = here, following, t
            arcs[2, count] = phone.first_pdf if t == phone.start and phone.first_pdf != HALF else phone.loop_pdf
            costs[count] = phone.cost if t == phone.start else 0
            here, count = following, count + 1
    return arcs, costs, initial[: used.max()]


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
