"""A lattice: the competing hypotheses for one utterance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import kernel
from sstream.ragged import group_offsets, ranges

HASH_FACTOR = 0x2545F4914F6CDD1D  # an odd 64-bit multiplier, for the hashes in lattice algorithms


class Scales(NamedTuple):
    """How an arc's two costs combine into one. `word_penalty` is a graph cost added for each word."""

    acoustic: float = 0.1
    graph: float = 1.0
    word_penalty: float = 0.0


class Lattice(NamedTuple):
    """An acyclic graph whose paths run from state 0 to the last state, all over the same number of frames.

    Arcs are sorted by source, and lead to higher states. Each has a word (0 for none), a graph cost, an unscaled
    acoustic cost, and one transition label a frame: `labels[first_label[arc] : first_label[arc + 1]]`.
    In a word-aligned lattice, an arc is exactly one word or one silence.
    """

    source: np.ndarray
    target: np.ndarray
    word: np.ndarray
    graph_cost: np.ndarray
    acoustic_cost: np.ndarray
    first_label: np.ndarray
    labels: np.ndarray

    @property
    def states(self) -> int:
        return int(self.target.max(initial=0)) + 1

    @property
    def arcs(self) -> int:
        return len(self.source)

    @property
    def arc_frames(self) -> np.ndarray:
        return np.diff(self.first_label)

    def first_arc(self) -> np.ndarray:
        """Return offsets such that the arcs out of state `s` are `first_arc[s]` up to `first_arc[s + 1]`."""
        return group_offsets(self.source, self.states)

    def state_frames(self) -> np.ndarray:
        """Return the number of frames before each state."""
        return _state_frames(self.source, self.target, self.first_label, self.states)

    def label_frames(self) -> np.ndarray:
        """Return the frame at which each entry of `labels` lies."""
        return ranges(self.state_frames()[self.source], self.arc_frames)

    def costs(self, scales: Scales) -> np.ndarray:
        """Return each arc's combined cost under `scales`, in double precision."""
        graph_cost = self.graph_cost.astype(np.float64) + scales.word_penalty * (self.word > 0)
        return scales.graph * graph_cost + scales.acoustic * self.acoustic_cost.astype(np.float64)

    def take(self, arcs: np.ndarray, source: np.ndarray, target: np.ndarray) -> Lattice:
        """Return a lattice of copies of `arcs`, which get the new states `source` and `target`."""
        labels = self.labels.astype(np.int32, copy=False)
        return Lattice(
            source.astype(np.int32),
            target.astype(np.int32),
            self.word.take(arcs).astype(np.int32),
            self.graph_cost.take(arcs).astype(np.float32),
            self.acoustic_cost.take(arcs).astype(np.float32),
            *_take_labels(self.first_label, labels, arcs.astype(np.int64, copy=False)),
        )

    def merge_runs(
        self, arcs: np.ndarray, first: np.ndarray, source: np.ndarray, target: np.ndarray, word: np.ndarray
    ) -> Lattice:
        """Return a lattice whose arc `n` has the costs and frames of all of `arcs[first[n] : first[n + 1]]`."""
        parts = self.take(arcs, arcs, arcs)
        graph_cost, acoustic_cost = (
            np.add.reduceat(costs, first[:-1], dtype=np.float64).astype(np.float32)
            for costs in (parts.graph_cost, parts.acoustic_cost)
        )
        return Lattice(source, target, word, graph_cost, acoustic_cost, parts.first_label[first], parts.labels)


def skeleton(source: np.ndarray, target: np.ndarray, tags: np.ndarray, costs: np.ndarray) -> Lattice:
    """Make a lattice without frames, for algorithms that need only its shape.

    `tags` are stored as the words, and `costs` as the graph costs.
    """
    zeros = np.zeros(len(source) + 1, np.int64)
    return Lattice(source, target, tags, costs, zeros[1:], zeros, zeros[:0])


def assemble(unsorted: Lattice, end: int, start: int = 0) -> Lattice | None:
    """Make a valid lattice from arcs in any order, like OpenFst's Connect and TopSort.

    Only arcs on a path from `start` to `end` are kept. Returns None if there is no such path.
    """
    arcs, source, target = order_arcs(unsorted.source, unsorted.target, end, start)
    return unsorted.take(arcs, source, target) if len(arcs) else None


def order_arcs(
    source: np.ndarray, target: np.ndarray, end: int, start: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the arcs on paths from `start` to `end` topologically. Returns their indices, new sources and targets."""
    source, target = source.astype(np.int32), target.astype(np.int32)
    states = int(max(source.max(initial=start), target.max(initial=end))) + 1
    arcs, rank, acyclic = _order_arcs(source, target, states, start, end)
    if not acyclic:
        raise InputError("a lattice has a cycle")
    return arcs, rank.take(source.take(arcs)), rank.take(target.take(arcs))


@kernel
def _order_arcs(
    source: np.ndarray, target: np.ndarray, states: int, start: int, end: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Sort topologically by Kahn's algorithm, and drop the arcs that are on no path from `start` to `end`.

    Returns the kept arcs in order of their sources, the new number of each kept state, and whether the graph is
    acyclic. `head` and `next_arc` link each state's arcs into a list, and `in_degree` counts the incoming arcs that are
    not visited yet. To avoid branches, an entry is always written, and is kept by adding a boolean to the count.
    """
    head = np.full(states, -1, np.int32)
    next_arc = np.empty(len(source), np.int32)
    in_degree = np.zeros(states, np.int32)
    for arc in range(len(source) - 1, -1, -1):
        next_arc[arc], head[source[arc]] = head[source[arc]], arc
        in_degree[target[arc]] += 1
    ready = np.empty(states, np.int32)
    arcs = np.empty(len(source), np.int64)
    reached = np.zeros(states, np.bool_)
    queued = done = listed = 0
    for state in range(states):
        ready[queued] = state
        queued += in_degree[state] == 0
    reached[start] = True
    while done < queued:
        arc = head[ready[done]]
        done += 1
        while arc >= 0:
            arcs[listed] = arc
            listed += reached[source[arc]]
            reached[target[arc]] |= reached[source[arc]]
            in_degree[target[arc]] -= 1
            if in_degree[target[arc]] == 0:
                ready[queued] = target[arc]
                queued += 1
            arc = next_arc[arc]
    useful, first = np.zeros(states, np.bool_), listed
    useful[end] = True
    for n in range(listed - 1, -1, -1):
        if useful[target[arcs[n]]]:
            first -= 1
            useful[source[arcs[n]]], arcs[first] = True, arcs[n]
    rank, ranked = np.empty(states, np.int32), 0
    for state in ready[:queued]:
        rank[state] = ranked
        ranked += useful[state]
    return arcs[first:listed], rank, queued == states


@kernel
def _state_frames(source: np.ndarray, target: np.ndarray, first_label: np.ndarray, states: int) -> np.ndarray:
    frames = np.zeros(states, np.int64)
    for arc in range(len(source)):
        frames[target[arc]] = frames[source[arc]] + first_label[arc + 1] - first_label[arc]
    return frames


@kernel
def _take_labels(first_label: np.ndarray, labels: np.ndarray, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.zeros(len(arcs) + 1, np.int64)
    for n, arc in enumerate(arcs):
        first[n + 1] = first[n] + first_label[arc + 1] - first_label[arc]
    taken = np.empty(first[-1], np.int32)
    for n, arc in enumerate(arcs):
        for frame in range(first[n + 1] - first[n]):
            taken[first[n] + frame] = labels[first_label[arc] + frame]
    return first, taken
