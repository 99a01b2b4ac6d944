"""Pruned lattice determinisation: keep only the best path for each sequence of symbols.

The subset construction is run on the symbols. A subset has a member for each state that one symbol sequence can reach,
with its residual cost: the cost above the subset's best. For each preceding subset, a member keeps one backpointer, to
the member and arc by which it is best reached. Read backwards from the end, the backpointers leave no choice, so they
hold exactly one path for each sequence. That path is made of the input's own arcs, so costs, frames and word boundaries
are untouched.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from sstream.kernel import int64, kernel
from sstream.lattice.lattice import HASH_FACTOR, Lattice, Scales, assemble, skeleton
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs

_RESOLUTION = 1 / 512  # Subsets are merged if their residual costs round to the same multiples of this.

Member = tuple[int, float, int, int]  # (state, residual cost, previous member, arc from the previous member)


class _Acceptor(NamedTuple):
    """The input lattice as arrays. `backward` is each state's lowest cost to the end.

    A move is a pair of symbol and target state. `move` gives the rank of each arc's pair among all pairs.
    """

    first_arc: np.ndarray
    target: np.ndarray
    symbol: np.ndarray
    move: np.ndarray
    cost: np.ndarray
    backward: np.ndarray


def determinize(lattice: Lattice, symbols: np.ndarray, scales: Scales, beam: float, max_arcs: int) -> Lattice | None:
    """Keep the best path for every symbol sequence within `beam` of the best path.

    `symbols` has one symbol for each arc, and 0 is epsilon. Returns None if more than `max_arcs` arcs are needed.
    """
    costs = lattice.costs(scales)
    symbols = symbols.astype(np.int64)
    move = _ranks(_ranks(symbols) * lattice.states + lattice.target)
    acceptor = _Acceptor(lattice.first_arc(), lattice.target, symbols, move, costs, best_costs(lattice, costs)[1])
    backpointers, fits = _run_subsets(acceptor, beam + ROUNDING, max_arcs)
    if not fits:
        return None
    source, target, arcs = backpointers.T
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
    """Run the subset construction. Returns the backpointers, and whether they fitted within `max_arcs`.

    A backpointer is a row of (previous member, member, arc). Members are numbered across all subsets, and the start is
    member 0. `entries` holds the backpointers that cross from one subset to another.

    Subsets are expanded best first, so a subset's lowest cost from the start is known when it is expanded. Members are
    pruned against the best path through their subset, and not the best path of the lattice. Otherwise the paths after a
    poor word would have subsets of their own, and would never rejoin the other paths.
    """
    symbol, backward = acceptor.symbol, acceptor.backward
    members: list[Member] = [(0, 0.0, -1, -1)]
    backpointers = [(0, 0, 0) for _ in range(0)]
    queue = [(backward[0], 0.0, 0)]
    subsets, expanded, subset_ids = [(0, 1)], [False], {0: 0}
    entries = [(0, 0, 0) for _ in range(0)]
    slot = np.full(len(backward), -1, np.int64)
    move_slot = np.full(len(symbol), -1, np.int64)
    while queue and len(backpointers) + len(entries) <= max_arcs:
        best_total, forward_cost, subset = heapq.heappop(queue)
        if expanded[subset]:
            continue
        expanded[subset] = True
        cutoff = best_total - forward_cost + beam
        closure = _follow_epsilons(acceptor, members, subsets[subset], cutoff, slot)

        for number in closure:
            if members[number][2] >= 0:
                backpointers.append((members[number][2], number, members[number][3]))

        moves, end = _best_moves(acceptor, members, closure, cutoff, move_slot), 0
        while end < len(moves):
            begin = end
            while end < len(moves) and symbol[moves[end][3]] == symbol[moves[begin][3]]:
                end += 1
            arrivals = moves[begin:end]
            lowest = best_to_end = np.inf
            for state, residual, _, _ in arrivals:
                lowest, best_to_end = min(lowest, residual), min(best_to_end, residual + backward[state])
            if forward_cost + best_to_end > backward[0] + beam:
                continue
            key = 0
            for state, residual, _, _ in arrivals:
                key = (key + state) * HASH_FACTOR
                key = ((key ^ key >> 29) + round((residual - lowest) / _RESOLUTION)) * HASH_FACTOR
            if key not in subset_ids:
                subset_ids[key] = len(subsets)
                subsets.append((len(members), len(members) + len(arrivals)))
                expanded.append(False)
                for state, residual, _, _ in arrivals:
                    members.append((state, residual - lowest, -1, -1))
            heapq.heappush(queue, (forward_cost + best_to_end, forward_cost + lowest, subset_ids[key]))
            for n, (_, _, previous, arc) in enumerate(arrivals):
                entries.append((previous, subsets[subset_ids[key]][0] + n, arc))

    for entry in entries:
        if members[entry[1]][2] < 0:  # Otherwise an epsilon arc within the subset reaches the member more cheaply.
            backpointers.append(entry)
    table = np.empty((len(backpointers), 3), np.int64)
    for n, backpointer in enumerate(backpointers):
        table[n, 0], table[n, 1], table[n, 2] = backpointer
    return table, len(queue) == 0


@kernel
def _follow_epsilons(
    acceptor: _Acceptor, members: list[Member], subset: tuple[int, int], cutoff: float, slot: np.ndarray
) -> list[int]:
    """Return the members of a subset's epsilon closure. Newly reached states are appended to `members`.

    `slot` is scratch space that maps a state to its member. It is all -1 before and after the call.
    """
    first_arc, target, symbol, _, cost, backward = acceptor
    frontier, closure = [members[n][0] for n in range(*subset)], [0 for _ in range(0)]
    for number in range(*subset):
        slot[members[number][0]] = number
    while frontier:
        state = heapq.heappop(frontier)
        number, slot[state] = slot[state], -1
        closure.append(number)
        for arc in range(first_arc[state], first_arc[state + 1]):
            following, residual = int64(target[arc]), members[number][1] + cost[arc]
            if symbol[arc] or residual + backward[following] > cutoff:
                continue
            if slot[following] < 0:
                slot[following] = len(members)
                members.append((following, residual, number, arc))
                heapq.heappush(frontier, following)
            elif residual < members[slot[following]][1]:
                members[slot[following]] = (following, residual, number, arc)
    return closure


@kernel
def _best_moves(
    acceptor: _Acceptor, members: list[Member], closure: list[int], cutoff: float, slot: np.ndarray
) -> list[Member]:
    """Return the cheapest arrival for each move out of a closure, sorted by symbol and then by target state."""
    first_arc, target, symbol, move, cost, backward = acceptor
    found, order = [(0, 0.0, 0, 0) for _ in range(0)], [0 for _ in range(0)]
    for number in closure:
        state, residual, _, _ = members[number]
        for arc in range(first_arc[state], first_arc[state + 1]):
            if not symbol[arc] or residual + cost[arc] + backward[target[arc]] > cutoff:
                continue
            arrival = (int64(target[arc]), residual + cost[arc], number, arc)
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
