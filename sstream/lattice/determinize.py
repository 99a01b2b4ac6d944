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

from sstream.kernel import int64, kernel
from sstream.lattice.lattice import Lattice, Scales, assemble, skeleton
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs

_RESOLUTION = 1 / 512  # subsets whose costs round to the same multiples of this are one
_HASH_FACTOR = 0x2545F4914F6CDD1D

# (state, cost above the subset's best, the member it is reached from, by which arc)
Member = tuple[int, float, int, int]


class _Acceptor(NamedTuple):
    """A move is a pair of symbol and target. `move` numbers each arc's, in sorted order."""

    first_arc: np.ndarray
    target: np.ndarray
    symbol: np.ndarray
    move: np.ndarray
    cost: np.ndarray
    backward: np.ndarray


def determinize(lattice: Lattice, symbols: np.ndarray, scales: Scales, beam: float, max_arcs: int) -> Lattice | None:
    """Every sequence within `beam` of the best is kept. None if that takes more than `max_arcs` arcs.

    `symbols` has one for each arc, and 0 is no symbol.
    """
    costs = lattice.costs(scales)
    symbols = symbols.astype(np.int64)
    move = _ranks(_ranks(symbols) * lattice.states + lattice.target)
    acceptor = _Acceptor(lattice.first_arc(), lattice.target, symbols, move, costs, best_costs(lattice, costs)[1])
    pointers, fits = _run_subsets(acceptor, beam + ROUNDING, max_arcs)
    if not fits:
        return None
    source, target, arcs = pointers.T
    end = int(target.max()) + 1
    target = np.where(lattice.target[arcs] == lattice.states - 1, end, target)
    found = assemble(skeleton(source, target, arcs, costs.take(arcs)), end)
    assert found is not None
    found = merge_equal_futures(found, found.word)
    return lattice.take(found.word, found.source, found.target)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


@kernel
def _run_subsets(acceptor: _Acceptor, beam: float, max_arcs: int) -> tuple[np.ndarray, bool]:
    """Rows of (member, member, arc). Members are numbered across all subsets, and the start is member 0."""
    symbol, backward = acceptor.symbol, acceptor.backward
    members: list[Member] = [(0, 0.0, -1, -1)]
    pointers = [(0, 0, 0) for _ in range(0)]
    # Subsets are expanded best first, so each one's lowest cost from the start is known by its turn.
    agenda = [(backward[0], 0.0, 0)]
    subsets, expanded, subset_ids = [(0, 1)], [False], {0: 0}
    entries = [(0, 0, 0) for _ in range(0)]
    slot = np.full(len(backward), -1, np.int64)
    move_slot = np.full(len(symbol), -1, np.int64)
    while agenda and len(pointers) + len(entries) <= max_arcs:
        promise, reached_at, subset = heapq.heappop(agenda)
        if expanded[subset]:
            continue
        expanded[subset] = True
        # Members are pruned against their subset's best, not the lattice's. Else the paths after a poor word
        # would have subsets of their own, and never rejoin the others.
        allowance = promise - reached_at + beam
        closure = _follow_epsilons(acceptor, members, subsets[subset], allowance, slot)

        for number in closure:
            if members[number][2] >= 0:
                pointers.append((members[number][2], number, members[number][3]))

        moves, end = _best_moves(acceptor, members, closure, allowance, move_slot), 0
        while end < len(moves):
            begin = end
            while end < len(moves) and symbol[moves[end][3]] == symbol[moves[begin][3]]:
                end += 1
            arrivals = moves[begin:end]
            lowest = outlook = np.inf
            for state, above, _, _ in arrivals:
                lowest, outlook = min(lowest, above), min(outlook, above + backward[state])
            if reached_at + outlook > backward[0] + beam:
                continue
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
    first_arc, target, symbol, _, cost, backward = acceptor
    frontier, closure = [members[n][0] for n in range(*subset)], [0 for _ in range(0)]
    for number in range(*subset):
        slot[members[number][0]] = number
    while frontier:
        state = heapq.heappop(frontier)
        number, slot[state] = slot[state], -1
        closure.append(number)
        for arc in range(first_arc[state], first_arc[state + 1]):
            following, above = int64(target[arc]), members[number][1] + cost[arc]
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
def _best_moves(
    acceptor: _Acceptor, members: list[Member], closure: list[int], allowance: float, slot: np.ndarray
) -> list[Member]:
    """The best way to make each move out of a subset, in the order of the moves."""
    first_arc, target, symbol, move, cost, backward = acceptor
    found, order = [(0, 0.0, 0, 0) for _ in range(0)], [0 for _ in range(0)]
    for number in closure:
        state, above, _, _ = members[number]
        for arc in range(first_arc[state], first_arc[state + 1]):
            if not symbol[arc] or above + cost[arc] + backward[target[arc]] > allowance:
                continue
            arrival = (int64(target[arc]), above + cost[arc], number, arc)
            if slot[move[arc]] < 0:
                slot[move[arc]] = len(found)
                found.append(arrival)
                heapq.heappush(order, move[arc])
            elif arrival[1] < found[slot[move[arc]]][1]:
                found[slot[move[arc]]] = arrival
    moves = found[:0]
    while order:
        lowest = heapq.heappop(order)
        moves.append(found[slot[lowest]])
        slot[lowest] = -1
    return moves
