"""Keep only the best path for each sequence of symbols.

The subset construction is run on the symbols. A subset holds each state that one sequence can reach, with its
cost above the subset's best. Every member remembers the one member and arc by which it is best reached from each
subset before. Read backwards from the end these pointers leave no choice, so they hold exactly one path for each
sequence, made of the input's own arcs: costs, frames and word boundaries are untouched.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs, prune

_RESOLUTION = 1 / 512  # subsets whose costs round to the same multiples of this are one
_HASH_FACTOR = 0x2545F4914F6CDD1D

# (state, cost above the subset's best, the member it is reached from, by which arc)
Member = tuple[int, float, int, int]


class _Acceptor(NamedTuple):
    first_arc: np.ndarray
    target: np.ndarray
    symbol: np.ndarray
    cost: np.ndarray
    backward: np.ndarray


def determinize(lattice: Lattice, symbols: np.ndarray, scales: Scales, beam: float, max_arcs: int) -> Lattice | None:
    """Every sequence within `beam` of the best is kept. None if that takes more than `max_arcs` arcs.

    `symbols` has one for each arc, and 0 is no symbol.
    """
    costs = lattice.costs(scales)
    acceptor = _Acceptor(
        lattice.first_arc(), lattice.target, symbols.astype(np.int64), costs, best_costs(lattice, costs)[1]
    )
    pointers, fits = _run_subsets(acceptor, beam + ROUNDING, max_arcs)
    if not fits:
        return None
    source, target, arcs = pointers.T
    end = int(target.max()) + 1
    target = np.where(lattice.target[arcs] == lattice.states - 1, end, target)
    # Until the end, an arc is only the number of the input arc that it copies, held in place of its word.
    nothing = np.zeros(len(arcs) + 1, np.int64)
    skeleton = assemble(Lattice(source, target, arcs, costs[arcs], nothing[1:], nothing, nothing[:0]), end)
    assert skeleton is not None
    skeleton = prune(skeleton, Scales(), beam + _RESOLUTION)
    skeleton = merge_equal_futures(skeleton, skeleton.word)
    return lattice.take(skeleton.word, skeleton.source, skeleton.target)


@kernel
def _run_subsets(acceptor: _Acceptor, beam: float, max_arcs: int) -> tuple[np.ndarray, bool]:
    """Rows of (member, member, arc). Members are numbered across all subsets, and the start is member 0."""
    first_arc, target, symbol, cost, backward = acceptor
    members: list[Member] = [(0, 0.0, -1, -1)]
    pointers = [(0, 0, 0) for _ in range(0)]
    # Subsets are expanded best first, so each one's lowest cost from the start is known by its turn.
    agenda = [(backward[0], 0.0, 0)]
    subsets, expanded, subset_ids = [(0, 1)], [False], {0: 0}
    entries = [(0, 0, 0) for _ in range(0)]
    slot = np.full(len(backward), -1, np.int64)
    while agenda and len(pointers) + len(entries) <= max_arcs:
        _, reached_at, subset = heapq.heappop(agenda)
        if expanded[subset]:
            continue
        expanded[subset] = True
        allowance = backward[0] + beam - reached_at
        closure = _follow_epsilons(acceptor, members, subsets[subset], allowance, slot)

        moves = [(0, 0, 0.0, 0, 0) for _ in range(0)]
        for number in closure:
            state, above, previous, by_arc = members[number]
            if previous >= 0:
                pointers.append((previous, number, by_arc))
            for arc in range(first_arc[state], first_arc[state + 1]):
                if symbol[arc] and above + cost[arc] + backward[target[arc]] <= allowance:
                    heapq.heappush(moves, (symbol[arc], np.int64(target[arc]), above + cost[arc], number, arc))

        while moves:
            arrivals = _best_arrivals(moves)
            lowest = outlook = np.inf
            for state, above, _, _ in arrivals:
                lowest, outlook = min(lowest, above), min(outlook, above + backward[state])
            key = 0
            for state, above, _, _ in arrivals:
                key = (key + state) * _HASH_FACTOR
                key = ((key ^ key >> 29) + round((above - lowest) / _RESOLUTION)) * _HASH_FACTOR
            if key not in subset_ids:
                subset_ids[key] = len(subsets)
                subsets.append((len(members), len(members) + len(arrivals)))
                expanded.append(False)
                for state, above, _, _ in arrivals:
                    members.append((state, above - lowest, -1, -1))
            heapq.heappush(agenda, (reached_at + outlook, reached_at + lowest, subset_ids[key]))
            for n, (_, _, previous, arc) in enumerate(arrivals):
                entries.append((previous, subsets[subset_ids[key]][0] + n, arc))

    for entry in entries:
        if members[entry[1]][2] < 0:  # else an epsilon arc within the subset is the better way in
            pointers.append(entry)
    table = np.empty((len(pointers), 3), np.int64)
    for n, pointer in enumerate(pointers):
        table[n, 0], table[n, 1], table[n, 2] = pointer
    return table, len(agenda) == 0


@kernel
def _follow_epsilons(
    acceptor: _Acceptor, members: list[Member], subset: tuple[int, int], allowance: float, slot: np.ndarray
) -> list[int]:
    """A subset's members, with new ones for the states that arcs without a symbol lead to."""
    first_arc, target, symbol, cost, backward = acceptor
    frontier, closure = [members[n][0] for n in range(*subset)], [0 for _ in range(0)]
    for number in range(*subset):
        slot[members[number][0]] = number
    while frontier:
        state = heapq.heappop(frontier)
        number, slot[state] = slot[state], -1
        closure.append(number)
        for arc in range(first_arc[state], first_arc[state + 1]):
            following, above = np.int64(target[arc]), members[number][1] + cost[arc]
            if symbol[arc] or above + backward[following] > allowance:
                continue
            if slot[following] < 0:
                slot[following] = len(members)
                members.append((following, above, number, arc))
                heapq.heappush(frontier, following)
            elif above < members[slot[following]][1]:
                members[slot[following]] = (following, above, number, arc)
    return closure


@kernel
def _best_arrivals(moves: list[tuple[int, int, float, int, int]]) -> list[Member]:
    """Take the moves of the lowest symbol off the heap, and keep the best one into each state."""
    symbol, state, above, previous, arc = heapq.heappop(moves)
    arrivals = [(state, above, previous, arc)]
    while moves and moves[0][0] == symbol:
        _, state, above, previous, arc = heapq.heappop(moves)
        if state != arrivals[-1][0]:
            arrivals.append((state, above, previous, arc))
    return arrivals
