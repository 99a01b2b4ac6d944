"""A lattice: the competing hypotheses for one utterance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import kernel
from sstream.ragged import group_offsets, offsets, ranges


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
        lengths = self.arc_frames[arcs]
        return Lattice(
            source.astype(np.int32),
            target.astype(np.int32),
            self.word[arcs].astype(np.int32),
            self.graph_cost[arcs].astype(np.float32),
            self.acoustic_cost[arcs].astype(np.float32),
            offsets(lengths),
            self.labels[ranges(self.first_label[arcs], lengths)].astype(np.int32),
        )


def assemble(loose: Lattice, end: int, start: int = 0) -> Lattice | None:
    """Make a proper lattice of arcs in any order, keeping those on a path from `start` to `end`, if any is."""
    source, target = loose.source.astype(np.int32), loose.target.astype(np.int32)
    states = int(max(source.max(initial=start), target.max(initial=end))) + 1
    by_source = np.argsort(source, kind="stable")
    rank, acyclic = _rank_states(group_offsets(source, states), target[by_source], start, end)
    if not acyclic:
        raise InputError("a lattice has a cycle")
    arcs = np.flatnonzero((rank[source] >= 0) & (rank[target] >= 0))
    if not len(arcs):
        return None
    arcs = arcs[np.argsort(rank[source[arcs]], kind="stable")]
    return loose.take(arcs, rank[source[arcs]], rank[target[arcs]])


@kernel
def _rank_states(first_arc: np.ndarray, target: np.ndarray, start: int, end: int) -> tuple[np.ndarray, bool]:
    """Number the useful states in topological order, and the others -1."""
    states = len(first_arc) - 1
    waiting, order = np.zeros(states, np.int32), np.empty(states, np.int32)
    for state in target:
        waiting[state] += 1
    count = 0
    for state in range(states):
        if waiting[state] == 0:
            order[count] = state
            count += 1
    reached, useful = np.zeros(states, np.bool_), np.zeros(states, np.bool_)
    reached[start], done = True, 0
    while done < count:
        state = order[done]
        done += 1
        for following in target[first_arc[state] : first_arc[state + 1]]:
            reached[following] |= reached[state]
            waiting[following] -= 1
            if waiting[following] == 0:
                order[count] = following
                count += 1
    useful[end] = reached[end]
    for state in order[:count][::-1]:
        for following in target[first_arc[state] : first_arc[state + 1]]:
            useful[state] |= reached[state] and useful[following]
    rank, ranked = np.full(states, -1, np.int32), 0
    for state in order[:count]:
        if useful[state]:
            rank[state] = ranked
            ranked += 1
    return rank, count == states


@kernel
def _state_frames(source: np.ndarray, target: np.ndarray, first_label: np.ndarray, states: int) -> np.ndarray:
    frames = np.zeros(states, np.int64)
    for arc in range(len(source)):
        frames[target[arc]] = frames[source[arc]] + first_label[arc + 1] - first_label[arc]
    return frames
