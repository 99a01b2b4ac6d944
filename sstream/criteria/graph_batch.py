"""A batch of graphs in flat tensors, which is what a GPU needs to run forward and backward over them.

Every arc takes one frame and emits one label. A graph has the same number of states at each frame. Either the same arcs
serve all frames, as in CTC and in LF-MMI's denominator, or each frame has its own, as in LF-MMI's numerator.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

ANY_LABEL = -1
"""The label of an arc that fits every frame with probability 1."""
ALL_FRAMES = 0, 1 << 30


class FrameGraph(NamedTuple):
    """One graph. An arc can be taken at the frames in its range of `frames` [arcs, 2].

    `initial` and `final` have each state's log-probability. Paths cover the frames in `span`. If the graph
    `is_unrolled`, each arc's range is one frame, and a state's number means another state at each frame.
    """

    source: np.ndarray
    target: np.ndarray
    label: np.ndarray
    cost: np.ndarray
    frames: np.ndarray
    initial: np.ndarray
    final: np.ndarray
    span: tuple[int, int]
    is_unrolled: bool = False


_NONE, _NO_PATH = np.zeros(0, np.int32), np.full(1, -np.inf)
_EMPTY = FrameGraph(_NONE, _NONE, _NONE, _NONE, _NONE.reshape(0, 2), _NO_PATH, _NO_PATH, (0, 0))


class GraphBatch(NamedTuple):
    """The first dimension of size 2 is the direction. Forwards, arcs are sorted by target, and backwards by source.

    An *entry* is a state, or in an unrolled graph a state at a frame. The entries of a graph's frame `t` start at
    `base + stride * t`. A batch of one graph serves any number of rows.
    """

    graphs: torch.Tensor
    """[graphs, 5]: base, stride, number of states, first frame and end frame."""
    first_arc: torch.Tensor
    """[2, entries + 1]: where each entry's arcs start."""
    arcs: torch.Tensor
    """[2, 4, arcs]: the state at each arc's other end, its label, its first frame and its end frame."""
    costs: torch.Tensor
    """[2, arcs]"""
    boundary: torch.Tensor
    """[2, graphs, states]: the initial and the final log-probabilities."""

    @classmethod
    def of(cls, graphs: Sequence[FrameGraph | None]) -> GraphBatch:
        """None stands for a graph with no path."""
        own = [graph or _EMPTY for graph in graphs]
        boundary, table, entries = np.full((2, len(own), max(len(g.initial) for g in own)), -np.inf), [], 0
        for number, graph in enumerate(own):
            states = len(graph.initial)
            boundary[:, number, :states] = graph.initial, graph.final
            table.append((entries, states * graph.is_unrolled, states, *graph.span))
            entries += states * (max(graph.span[1], 1) if graph.is_unrolled else 1)
        source, target, label, cost, frames = (np.concatenate([graph[n] for graph in own]) for n in range(5))
        starts = np.concatenate(
            [base + stride * g.frames[:, 0] for g, (base, stride, *_) in zip(own, table, strict=True)]
        )
        first_arc, arcs, costs = [], [], []
        for near, far in (target, source), (source, target):
            order = np.argsort(starts + near, kind="stable")
            first_arc.append(np.append(0, np.bincount(starts + near, minlength=entries).cumsum()))
            arcs.append(np.stack([far, label, *frames.T])[:, order])
            costs.append(cost[order])
        integers = (torch.from_numpy(np.ascontiguousarray(each, np.int32)) for each in (table, first_arc, arcs))
        return cls._make([*integers, torch.from_numpy(np.array(costs, np.float32)), torch.from_numpy(boundary)])

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> GraphBatch:
        return GraphBatch._make(map(change, self))
