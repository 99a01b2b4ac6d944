"""A lattice: the competing hypotheses for one utterance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import kernel
from sstream.ragged import group_offsets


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
        return group_offsets(self.source, self.states)

    def state_frames(self) -> np.ndarray:
        """The number of frames before each state."""
        return _state_frames(self.source, self.target, self.first_label, self.states)

    def costs(self, scales: Scales) -> np.ndarray:
        graph_cost = self.graph_cost.astype(np.float64) + scales.word_penalty * (self.word > 0)
        return scales.graph * graph_cost + scales.acoustic * self.acoustic_cost.astype(np.float64)

    def take(self, arcs: np.ndarray, source: np.ndarray, target: np.ndarray) -> Lattice:
        """Copies of `arcs` between new states."""
        return Lattice(
            source.astype(np.int32),
            target.astype(np.int32),
            self.word.take(arcs).astype(np.int32),
            self.graph_cost.take(arcs).astype(np.float32),
            self.acoustic_cost.take(arcs).astype(np.float32),
            *_take_labels(
                self.first_label, self.labels.astype(np.int32, copy=False), arcs.astype(np.int64, copy=False)
            ),
        )


def skeleton(source: np.ndarray, target: np.ndarray, tags: np.ndarray, costs: np.ndarray) -> Lattice:
    """Arcs without frames, for work on a lattice's shape. `tags` stand for words, and `costs` for graph costs."""
    nothing = np.zeros(len(source) + 1, np.int64)
    return Lattice(source, target, tags, costs, nothing[1:], nothing, nothing[:0])


def assemble(loose: Lattice, end: int, start: int = 0) -> Lattice | None:
    """Make a proper lattice of arcs in any order, keeping those on a path from `start` to `end`, if any is."""
    arcs, source, target = order_arcs(loose.source, loose.target, end, start)
    return loose.take(arcs, source, target) if len(arcs) else None


def order_arcs(
    source: np.ndarray, target: np.ndarray, end: int, start: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arcs on a path from `start` to `end` in a lattice's order, with their sources and targets renumbered."""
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
    """The useful arcs in topological order of their sources, and the rank of each useful state in that order."""
    # Each state's arcs as a linked list, and the count of its incoming arcs that are not listed yet.
    head = np.full(states, -1, np.int32)
    after = np.empty(len(source), np.int32)
    waiting = np.zeros(states, np.int32)
    for arc in range(len(source) - 1, -1, -1):
        after[arc], head[source[arc]] = head[source[arc]], arc
        waiting[target[arc]] += 1
    ready = np.empty(states, np.int32)
    arcs = np.empty(len(source), np.int64)
    reached = np.zeros(states, np.bool_)
    queued = done = listed = 0
    for state in range(states):
        ready[queued] = state
        queued += waiting[state] == 0
    reached[start] = True
    while done < queued:
        arc = head[ready[done]]
        done += 1
        while arc >= 0:
            arcs[listed] = arc
            listed += reached[source[arc]]
            reached[target[arc]] |= reached[source[arc]]
            waiting[target[arc]] -= 1
            if waiting[target[arc]] == 0:
                ready[queued] = target[arc]
                queued += 1
            arc = after[arc]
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
