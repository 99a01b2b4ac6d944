"""The search's memory: tokens (a graph state at a frame) and the links between them, in growing flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import inner_kernel, kernel

FIRST_TOKEN, FIRST_LINK, FIRST_EPSILON_LINK = range(3)


class Tokens(NamedTuple):
    state: np.ndarray
    cost: np.ndarray


class Links(NamedTuple):
    """Links between tokens, like Kaldi's ForwardLink. `arc` is the index of the graph's arc that a link follows.

    A link that fell outside the beam may stay in place, with token 0 as its target.
    """

    source: np.ndarray
    target: np.ndarray
    arc: np.ndarray
    cost: np.ndarray


class Memory(NamedTuple):
    """All tokens and links of a search. Step 0 holds the start state, and step `t` the tokens after `t` frames.

    `offsets[t]` tells where the tokens, the links and the epsilon links of step `t` begin. A token's cost is the cost
    of the best path to the token, and a link's cost is the cost of the best path that ends with the link. Both leave
    out an amount that the whole step shares. `scratch` has three rows of temporary space. All arrays but `offsets` have
    the same length, the capacity.
    """

    tokens: Tokens
    links: Links
    scratch: np.ndarray
    offsets: np.ndarray

    @classmethod
    def empty(cls, capacity: int) -> Memory:
        state, source, target, arc = (np.zeros(capacity, np.uint32) for _ in range(4))
        tokens = Tokens(state, np.zeros(capacity, np.float32))
        links = Links(source, target, arc, np.zeros(capacity, np.float32))
        return cls(tokens, links, np.zeros((3, capacity), np.uint32), np.zeros((0, 3), np.int64))

    @property
    def capacity(self) -> int:
        return len(self.links.arc)

    def doubled(self) -> Memory:
        """Return a copy with twice the capacity."""
        larger = Memory.empty(2 * self.capacity)
        for old, new in zip((*self.tokens, *self.links), (*larger.tokens, *larger.links), strict=True):
            new[: len(old)] = old
        return larger._replace(offsets=self.offsets)


@kernel
def prune(memory: Memory, step: int, last_extra_costs: np.ndarray, beam: np.float32) -> None:
    """Drop the tokens and links that are on no path within `beam` of the best, and compact the arrays.

    As in Kaldi, a token's extra cost is the cost of the best path through the token minus the cost of the best path of
    all. `last_extra_costs` gives the extra costs of the tokens of `step`, the last step built.
    """
    offsets = memory.offsets
    extra_cost, kept = memory.scratch[0].view(np.float32), memory.scratch[1]
    extra_cost[: offsets[step, FIRST_TOKEN]] = np.inf
    for n in range(len(last_extra_costs)):
        extra_cost[offsets[step, FIRST_TOKEN] + n] = last_extra_costs[n]
    count = 0
    for t in range(step, -1, -1):
        # Epsilon links stay within a step and are in no order, so they are visited until no extra cost changes.
        first, middle, end = offsets[t, FIRST_LINK], offsets[t, FIRST_EPSILON_LINK], offsets[t + 1, FIRST_LINK]
        changed, settled = True, count
        while changed:
            changed, settled = _prune_links(memory, extra_cost, middle, end, beam, count)
        _, count = _prune_links(memory, extra_cost, first, middle, beam, settled)
    _compact(memory, step, extra_cost, beam, kept[:count][::-1])


@inner_kernel
def _prune_links(
    memory: Memory, extra_cost: np.ndarray, first: int, end: int, beam: np.float32, count: int
) -> tuple[bool, int]:
    """Propagate extra costs from targets to sources over the links from `first` up to `end`.

    The links within the beam are listed, last first, in scratch row 1 after its first `count` entries. Returns whether
    any extra cost changed, and the new count.
    """
    source, target, _, cost = memory.links
    token_cost, kept = memory.tokens.cost, memory.scratch[1]
    changed = False
    for back in range(end - first):
        n = np.uint64(end - 1 - back)
        if extra_cost[target[n]] <= beam:
            link_extra_cost = extra_cost[target[n]] + (cost[n] - token_cost[target[n]])
            if link_extra_cost <= beam and target[n]:
                kept[count] = n
                count += 1
                changed |= link_extra_cost < extra_cost[source[n]]
                extra_cost[source[n]] = min(extra_cost[source[n]], link_extra_cost)
    return changed, count


@kernel
def _compact(memory: Memory, step: int, extra_cost: np.ndarray, beam: np.float32, kept: np.ndarray) -> None:
    """Move the surviving tokens and the `kept` links to the front of their arrays, and update the offsets."""
    tokens, links, scratch, offsets = memory
    new_index, count = scratch[2], 0
    for t in range(step + 1):
        first, offsets[t, FIRST_TOKEN] = offsets[t, FIRST_TOKEN], count
        for token in range(np.uint64(first), np.uint64(offsets[t + 1, FIRST_TOKEN])):
            if extra_cost[token] <= beam:
                tokens.state[count] = tokens.state[token]
                tokens.cost[count] = tokens.cost[token]
                new_index[token] = count
                count += 1
    offsets[step + 1, FIRST_TOKEN], count = count, 0
    for t in range(step + 2):
        for column in range(FIRST_LINK, FIRST_EPSILON_LINK + 1 if t <= step else FIRST_EPSILON_LINK):
            while count < len(kept) and kept[count] < offsets[t, column]:
                n = kept[count]
                links.source[count] = new_index[links.source[n]]
                links.target[count] = new_index[links.target[n]]
                links.arc[count], links.cost[count] = links.arc[n], links.cost[n]
                count += 1
            offsets[t, column] = count
