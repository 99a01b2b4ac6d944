"""The CTC loss of a graph of token sequences, such as one transcript or a lattice.

Each token of the graph becomes an HMM state with a self-loop, followed by a state for any blanks after it. A path may
skip that blank unless the next token is the same. The loss is minus the log of the summed probability of all paths.
A wildcard is a state that fits every frame with probability 1, so its frames get no gradient.

    "a" then "a" or "b":    blank ─ a ─ blank ─ a ─ blank
                                    └──────┴─── b ─ blank
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from sstream.criteria.graph_batch import ALL_FRAMES, ANY_LABEL, FrameGraph, GraphBatch
from sstream.criteria.graph_logprob import graph_logprob
from sstream.kernel import kernel
from sstream.lattice.posteriors import log_add

WILDCARD = ANY_LABEL


class TokenArc(NamedTuple):
    """A sequence of tokens, which may be empty. They can lie only in the range `frames`."""

    source: int
    target: int
    tokens: Sequence[int]
    cost: float = 0.0
    frames: tuple[int, int] = ALL_FRAMES


class CtcGraph(NamedTuple):
    """A state has a `token`, a range of `frames` and a `final` cost, and an edge has the rest. Paths start in 0."""

    token: np.ndarray
    frames: np.ndarray
    final: np.ndarray
    source: np.ndarray
    target: np.ndarray
    cost: np.ndarray


def ctc_graph(arcs: Sequence[TokenArc], blank: int) -> CtcGraph:
    """Expand arcs that are sorted by source and lead to higher nodes. Paths run from node 0 to the highest one."""
    states, edges = [(blank, *ALL_FRAMES)], [(0, 0, 0.0)]
    # For each node, the states in which a path can be when it has reached the node, each with a cost still to pay.
    reaching: dict[int, list[tuple[int, float]]] = {0: [(0, 0.0)]}
    for arc in arcs:
        before = [(state, cost + arc.cost) for state, cost in reaching.get(arc.source, ())]
        for token in arc.tokens:
            own, after = len(states), len(states) + 1
            states += [(token, *arc.frames), (blank, *ALL_FRAMES)]
            edges += [(state, own, cost) for state, cost in before if states[state][0] != token]
            edges += [(own, own, 0.0), (own, after, 0.0), (after, after, 0.0)]
            before = [(own, 0.0), (after, 0.0)]
        reaching.setdefault(arc.target, []).extend(before)
    final = np.full(len(states), np.inf)
    for state, cost in reaching[max(reaching)]:
        final[state] = -np.logaddexp(-final[state], -cost)
    table, (source, target, costs) = np.array(states), map(np.array, zip(*edges, strict=True))
    return CtcGraph(table[:, 0].copy(), table[:, 1:].copy(), final, source, target, costs)


def ctc_logprobs(
    logprobs: torch.Tensor, lengths: Sequence[int], graphs: Sequence[CtcGraph | None], batch: GraphBatch | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each row's log-probability of its graph, and the token posteriors, which are its gradient.

    `logprobs` is [rows, frames, tokens]. A row with no path gets -inf, and no gradient. `batch` is the result of
    `ctc_graphs`, if a loader worker has made it already.
    """

    def on_cpu(scores: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        values = np.ascontiguousarray(scores.double().numpy())
        posteriors = np.zeros_like(values)
        totals = [
            -math.inf if graph is None else _forward_backward(graph, row[:length], out)
            for graph, row, length, out in zip(graphs, values, lengths, posteriors, strict=True)
        ]
        return torch.tensor(totals, dtype=torch.float64), torch.from_numpy(posteriors)

    return graph_logprob("CTC", logprobs, on_cpu, lambda: batch or ctc_graphs(lengths, graphs))


def ctc_graphs(lengths: Sequence[int], graphs: Sequence[CtcGraph | None]) -> GraphBatch:
    def with_labels_on_arcs(graph: CtcGraph, length: int) -> FrameGraph:
        arcs = graph.source, graph.target, graph.token[graph.target], graph.cost, graph.frames[graph.target]
        return FrameGraph(*arcs, np.where(np.arange(len(graph.token)), -np.inf, 0), -graph.final, (0, length))

    return GraphBatch.of([graph and with_labels_on_arcs(graph, n) for graph, n in zip(graphs, lengths, strict=True)])


@kernel
def _forward_backward(graph: CtcGraph, logprobs: np.ndarray, posteriors: np.ndarray) -> float:
    """Return the graph's log-probability, and add the posteriors of its tokens to `posteriors` [frames, tokens].

    `alpha[t, state]` sums the paths over the first `t` frames that end in `state`. `beta` sums the ways on from there.
    """
    frames, states = len(logprobs), len(graph.token)
    alpha = np.full((frames + 1, states), -np.inf)
    alpha[0, 0] = 0
    for t in range(frames):
        for edge in range(len(graph.source)):
            reached = alpha[t, graph.source[edge]] - graph.cost[edge]
            if reached > -np.inf:
                alpha[t + 1, graph.target[edge]] = log_add(alpha[t + 1, graph.target[edge]], reached)
        for state in range(states):
            alpha[t + 1, state] += _emission(graph, logprobs, t, state)
    total, beta = -np.inf, -graph.final
    for state in range(states):
        if alpha[frames, state] + beta[state] > -np.inf:
            total = log_add(total, alpha[frames, state] + beta[state])
    if not total > -np.inf:
        return total
    for t in range(frames - 1, -1, -1):
        for state in range(states):
            if graph.token[state] != WILDCARD:
                posteriors[t, graph.token[state]] += math.exp(alpha[t + 1, state] + beta[state] - total)
            beta[state] += _emission(graph, logprobs, t, state)
        earlier = np.full(states, -np.inf)
        for edge in range(len(graph.source)):
            onward = beta[graph.target[edge]] - graph.cost[edge]
            if onward > -np.inf:
                earlier[graph.source[edge]] = log_add(earlier[graph.source[edge]], onward)
        beta = earlier
    return total


@kernel
def _emission(graph: CtcGraph, logprobs: np.ndarray, t: int, state: int) -> float:
    if not graph.frames[state, 0] <= t < graph.frames[state, 1]:
        return -np.inf
    return 0.0 if graph.token[state] == WILDCARD else logprobs[t, graph.token[state]]
