"""The denominator of LF-MMI: the summed probability of all label sequences, for a batch of chunks.

A chunk can start anywhere in an utterance, so it starts in every state with the state's `initial` probability, and may
end in any state. As in Kaldi, the HMM is leaky: after each frame, `leak` times the whole mass restarts from the
`initial` distribution. With x = exp(scores), and p the probability of an arc:

    total[t] = Σ α[t]        â[t] = α[t] / total[t] + leak × initial        α[t + 1, to] = Σ p â[t, from] x[t, pdf]

and log Z = Σ log total[t]. Backwards, from β[T] = 1 / total[T]:

    b[from] = Σ p x[t, pdf] β[t + 1, to]        β[t] = (b + leak × initial·b) / total[t]

A pdf's posterior at t, which is the gradient of log Z, is x[t, pdf] Σ p â[t, from] β[t + 1, to] over the pdf's arcs.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch

from shard_tools.ahead import map_ahead
from sstream.criteria.graph_batch import ALL_FRAMES, FrameGraph, GraphBatch
from sstream.criteria.graph_logprob import graph_logprob, has_kernels
from sstream.criteria.lanes import LANES, load, splat, store
from sstream.hmm.denominator_graph import DenominatorGraph
from sstream.kernel import kernel

SCORE_LIMIT = 30.0
_LIMIT = np.float32(SCORE_LIMIT)


def log_denominator(scores: torch.Tensor, graph: DenominatorGraph, leak: float) -> torch.Tensor:
    """Return log Z of each chunk, from `scores` [chunks, frames, pdfs]. Scores are clamped to ±`SCORE_LIMIT`."""

    def on_cpu(scores: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return (kernel_pass if scores.dtype == torch.float32 else torch_pass)(scores, graph, leak)

    if has_kernels(scores.device):  # The CPU's kernel clamps by itself. The gradient passes through the clamp.
        scores = scores.detach().clamp(-SCORE_LIMIT, SCORE_LIMIT) + (scores - scores.detach())
    return graph_logprob(
        "LF-MMI's denominator", scores, on_cpu, lambda: denominator_graphs(graph, scores.device), leak
    )[0]


@lru_cache(maxsize=1)
def denominator_graphs(graph: DenominatorGraph, device: torch.device) -> GraphBatch:
    """Return the one graph that all chunks share. It stays on the device from one batch to the next."""
    with np.errstate(divide="ignore"):
        arcs, initial = (graph.source, graph.target, graph.pdf, -np.log(graph.probability)), np.log(graph.initial)
    frames = np.tile(ALL_FRAMES, (len(graph.pdf), 1))
    shared = FrameGraph(*arcs, frames, initial, np.zeros(len(initial)), ALL_FRAMES)
    return GraphBatch.of([shared]).map(lambda tensor: tensor.to(device))


def kernel_pass(scores: torch.Tensor, graph: DenominatorGraph, leak: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Compute log Z and the pdf posteriors with a Numba kernel, for float32 scores on the CPU.

    It uses as many threads as torch does. Each thread takes `LANES` chunks at a time, which fit in its cache.
    """
    values, posteriors = scores.contiguous().numpy(), np.empty(scores.shape, np.float32)

    def run(first: int) -> np.ndarray:
        likelihoods = _interleave(values[first : first + LANES])
        totals = _forward_backward(graph.tables, np.float32(leak), np.exp(likelihoods, out=likelihoods))
        _deinterleave(likelihoods, posteriors[first : first + LANES])
        return np.log(totals, dtype=np.float64).sum(axis=0)

    blocks = range(0, len(values), LANES)
    threads = min(torch.get_num_threads(), len(blocks))
    totals = np.concatenate(list(map_ahead(run, blocks, threads if threads > 1 else 0)))
    return torch.from_numpy(totals[: len(values)]).float(), torch.from_numpy(posteriors)


def torch_pass(scores: torch.Tensor, graph: DenominatorGraph, leak: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Compute log Z and the pdf posteriors with torch operations, in any precision."""
    source, target, pdf = (torch.as_tensor(x).long() for x in (graph.source, graph.target, graph.pdf))
    probability, initial = (torch.as_tensor(x).to(scores)[:, None] for x in (graph.probability, graph.initial))
    likelihoods = scores.clamp(-SCORE_LIMIT, SCORE_LIMIT).exp().permute(1, 2, 0).contiguous()
    alpha, leaked, totals = initial.repeat(1, len(scores)), [], []
    for x in likelihoods:
        totals.append(alpha.sum(dim=0))
        leaked.append(alpha / totals[-1] + leak * initial)
        alpha = torch.zeros_like(alpha).index_add_(0, target, probability * leaked[-1][source] * x[pdf])
    last, posteriors = alpha.sum(dim=0), torch.zeros_like(likelihoods)
    beta = (1 / last).expand_as(alpha)
    for t in reversed(range(len(likelihoods))):
        onward = probability * likelihoods[t][pdf] * beta[target]
        posteriors[t].index_add_(0, pdf, onward * leaked[t][source])
        beta = torch.zeros_like(alpha).index_add_(0, source, onward)
        beta = (beta + leak * (initial * beta).sum(dim=0)) / totals[t]
    return torch.stack([*totals, last]).log().sum(dim=0), posteriors.permute(2, 0, 1)


@kernel
def _interleave(scores: np.ndarray) -> np.ndarray:
    """Clamp `scores` [chunks, frames, pdfs], and transpose them to [frames, pdfs, LANES]."""
    lanes = np.zeros((scores.shape[1], scores.shape[2], LANES), np.float32)
    for t in range(scores.shape[1]):
        for chunk in range(len(scores)):
            for pdf in range(scores.shape[2]):
                lanes[t, pdf, chunk] = min(max(scores[chunk, t, pdf], -_LIMIT), _LIMIT)
    return lanes


@kernel
def _deinterleave(lanes: np.ndarray, chunks: np.ndarray) -> None:
    """Copy `lanes` [frames, pdfs, LANES] into `chunks` [chunks, frames, pdfs]."""
    for t in range(chunks.shape[1]):
        for chunk in range(len(chunks)):
            for pdf in range(chunks.shape[2]):
                chunks[chunk, t, pdf] = lanes[t, pdf, chunk]


@kernel
def _forward_backward(tables: tuple[np.ndarray, ...], leak: np.float32, likelihoods: np.ndarray) -> np.ndarray:
    """Return total[t] for each frame and lane, and overwrite `likelihoods` [frames, pdfs, LANES] with posteriors."""
    first_in, arcs_in, first_out, arcs_out, initial = tables
    frames, states, zero, one = len(likelihoods), len(initial), splat(0), splat(1)
    alphas = np.empty((frames + 1, states, LANES), np.float32)
    totals = np.ones((frames + 1, LANES), np.float32)
    for state in range(states):
        store(alphas[0], state, splat(initial[state] * (1 + leak)))
    for t in range(frames):
        x, before, after, total = likelihoods[t], alphas[t], alphas[t + 1], zero
        for state in range(states):
            mass = zero
            for number in range(first_in[state], first_in[state + 1]):
                arc = arcs_in[number]
                mass = mass + splat(arc.probability) * load(before, arc.other) * load(x, arc.pdf)
            store(after, state, mass)
            total = total + mass
        store(totals, t + 1, total)
        scale = one / total
        for state in range(states):
            store(after, state, load(after, state) * scale + splat(leak * initial[state]))

    beta, earlier = np.empty_like(alphas[0]), np.empty_like(alphas[0])
    posteriors = np.empty_like(likelihoods[0])
    for state in range(states):
        store(beta, state, one / load(totals, frames))
    for t in range(frames - 1, -1, -1):
        x, before, restarts, posteriors[:] = likelihoods[t], alphas[t], zero, 0
        for state in range(states):
            mass, here = zero, load(before, state)
            for number in range(first_out[state], first_out[state + 1]):
                arc = arcs_out[number]
                onward = splat(arc.probability) * load(x, arc.pdf) * load(beta, arc.other)
                store(posteriors, arc.pdf, load(posteriors, arc.pdf) + onward * here)
                mass = mass + onward
            store(earlier, state, mass)
            restarts = restarts + splat(leak * initial[state]) * mass
        scale = one / load(totals, t)
        for state in range(states):
            store(beta, state, (load(earlier, state) + restarts) * scale)
        for pdf in range(len(x)):
            store(x, pdf, load(posteriors, pdf))
    return totals
