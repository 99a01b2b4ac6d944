"""The LF-MMI denominator beside a plain Numba loop with the batch innermost, and beside the torch version.

    python benchmarks/denominator.py

64 chunks of 50 frames, on a random graph of 3,000 states, 36,000 arcs and 800 outputs. All three do the forward and
the backward pass of the leaky HMM, and must agree.
"""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable

import numba
import numpy as np
import torch
from targets import Targets

from sstream.criteria.denominator import kernel_pass, torch_pass
from sstream.hmm.denominator_graph import DenominatorGraph

CHUNKS, FRAMES, STATES, ARCS, PDFS, LEAK, TURNS = 64, 50, 3000, 36_000, 800, 0.1, 7


def random_graph(rng: np.random.Generator) -> DenominatorGraph:
    source, weights = np.sort(rng.integers(STATES, size=ARCS)), rng.random(ARCS)
    probability = (weights / np.bincount(source, weights)[source]).astype(np.float32)
    initial = rng.dirichlet(np.ones(STATES)).astype(np.float32)
    return DenominatorGraph(
        source, rng.integers(STATES, size=ARCS), rng.integers(PDFS, size=ARCS), probability, initial
    )


@numba.njit(fastmath=True, error_model="numpy")
def plain_loop(graph: tuple[np.ndarray, ...], likes: np.ndarray) -> np.ndarray:
    """Posteriors, from `likes` [frames, pdfs, chunks]."""
    source, target, pdf, probability, initial = graph
    frames, chunks, leak = len(likes), likes.shape[2], np.float32(LEAK)
    alpha = np.zeros((frames + 1, len(initial), chunks), np.float32)
    totals = np.zeros((frames + 1, chunks), np.float32)
    for state in range(len(initial)):
        alpha[0, state] = initial[state]
    for t in range(frames + 1):
        now, total = alpha[t], totals[t]
        for state in range(len(initial)):
            for b in range(chunks):
                total[b] += now[state, b]
        if t == frames:
            break
        for state in range(len(initial)):
            for b in range(chunks):
                now[state, b] = now[state, b] / total[b] + leak * initial[state]
        for arc in range(len(source)):
            before = now[source[arc]]
            after = alpha[t + 1, target[arc]]
            x = likes[t, pdf[arc]]
            p = probability[arc]
            for b in range(chunks):
                after[b] += p * before[b] * x[b]
    beta, posteriors = np.ones_like(alpha[0]) / totals[frames], np.zeros_like(likes)
    for t in range(frames - 1, -1, -1):
        earlier, restarts = np.zeros_like(beta), np.zeros(chunks, np.float32)
        for arc in range(len(source)):
            before = alpha[t, source[arc]]
            after = beta[target[arc]]
            x = likes[t, pdf[arc]]
            p = probability[arc]
            mass, out = earlier[source[arc]], posteriors[t, pdf[arc]]
            for b in range(chunks):
                onward = p * x[b] * after[b]
                mass[b] += onward
                out[b] += onward * before[b]
        for state in range(len(initial)):
            for b in range(chunks):
                restarts[b] += leak * initial[state] * earlier[state, b]
        for state in range(len(initial)):
            for b in range(chunks):
                beta[state, b] = (earlier[state, b] + restarts[b]) / totals[t, b]
    return posteriors


def plain_pass(scores: torch.Tensor, graph: DenominatorGraph) -> torch.Tensor:
    likes = scores.exp().permute(1, 2, 0).contiguous().numpy()
    posteriors = plain_loop((graph.source, graph.target, graph.pdf, graph.probability, graph.initial), likes)
    return torch.from_numpy(posteriors).permute(2, 0, 1).contiguous()


def timed(work: Callable[[], torch.Tensor], threads: int) -> float:
    torch.set_num_threads(threads)
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main() -> None:
    rng = np.random.default_rng(0)
    targets = Targets()
    cores = min(len(os.sched_getaffinity(0)), 4)
    graph = random_graph(rng)
    scores = torch.from_numpy(rng.normal(size=(CHUNKS, FRAMES, PDFS))).float()
    ours, threaded = "kernel, one thread", f"kernel, {cores} threads"
    passes = {
        ours: (lambda: kernel_pass(scores, graph, LEAK)[1], 1),
        threaded: (lambda: kernel_pass(scores, graph, LEAK)[1], cores),
        "plain loop": (lambda: plain_pass(scores, graph), 1),
        "torch": (lambda: torch_pass(scores, graph, LEAK)[1], 1),
    }
    posteriors = [work() for work, _ in passes.values()]
    difference = max(float((each - posteriors[0]).abs().max()) for each in posteriors)
    targets.check("largest difference between posteriors", difference, at_most=1e-5)
    turns = [{name: timed(*each) for name, each in passes.items()} for _ in range(TURNS)]
    seconds = {name: statistics.median(turn[name] for turn in turns) for name in passes}
    for name, value in seconds.items():
        targets.show(f"seconds: {name}", value)
    targets.check("speed over that of the plain loop, on one thread", seconds["plain loop"] / seconds[ours], at_least=1)
    targets.show("speed over that of torch, on one thread", seconds["torch"] / seconds[ours])
    targets.show(f"gain from {cores} threads", seconds[ours] / seconds[threaded])
    targets.finish()


if __name__ == "__main__":
    main()
