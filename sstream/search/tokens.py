"""The search's memory: tokens (a graph state at a frame) and the links between them, in growing flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel

FIRST_TOKEN, FIRST_LINK, FIRST_EPSILON_LINK = range(3)


class Tokens(NamedTuple):
    state: np.ndarray
    cost: np.ndarray


class Links(NamedTuple):
    """A link that fell outside the beam may stay in place, with token 0 as its target."""

    source: np.ndarray
    target: np.ndarray
    arc: np.ndarray
    cost: np.ndarray


class Memory(NamedTuple):
    """Step 0 holds the start state, and step `t` what is reached after `t` frames.

    `marks[t]` tells where the tokens, the links and the epsilon links of a step begin. A token's cost is that
    of its best path and a link's that of the best path ending in it, both less an amount shared by the step.
    `scratch` has three rows for passing use. All arrays but `marks` have one length, the capacity.
    """

    tokens: Tokens
    links: Links
    scratch: np.ndarray
    marks: np.ndarray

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
        larger = Memory.empty(2 * self.capacity)
        for old, new in zip((*self.tokens, *self.links), (*larger.tokens, *larger.links), strict=True):
            new[: len(old)] = old
        return larger._replace(marks=self.marks)


@kernel
def prune(memory: Memory, step: int, last_regrets: np.ndarray, beam: np.float32) -> None:
    """Drop what is on no path within `beam` of the best, and close the gaps.

    A token's regret is how much the best path through it loses to the best of all. It is given for the last step.
    """
    tokens, links, scratch, marks = memory
    regret, kept = scratch[0].view(np.float32), scratch[1]
    regret[: marks[step, FIRST_TOKEN]] = np.inf
    for n in range(len(last_regrets)):
        regret[marks[step, FIRST_TOKEN] + n] = last_regrets[n]
    count = 0
    for t in range(step, -1, -1):
        # Epsilon links stay within a step and are in no order, so they are repeated until they settle.
        first = marks[t, FIRST_LINK]
        middle = marks[t, FIRST_EPSILON_LINK]
        end = marks[t + 1, FIRST_LINK]
        changed, settled = True, count
        while changed:
            changed, settled = _pass_back(tokens.cost, links, middle, end, regret, beam, kept, count)
        _, count = _pass_back(tokens.cost, links, first, middle, regret, beam, kept, settled)
    _compact(memory, step, regret, beam, kept[:count][::-1])


@kernel
def _pass_back(
    token_cost: np.ndarray,
    links: Links,
    first: int,
    end: int,
    regret: np.ndarray,
    beam: np.float32,
    kept: np.ndarray,
    count: int,
) -> tuple[bool, int]:
    """Hand regrets from targets to sources, and append the links within the beam to `kept`, last first."""
    source, target, _, cost = links
    changed = False
    for back in range(end - first):
        n = np.uint64(end - 1 - back)
        if regret[target[n]] <= beam:
            through = regret[target[n]] + (cost[n] - token_cost[target[n]])
            if through <= beam and target[n]:
                kept[count] = n
                count += 1
                changed |= through < regret[source[n]]
                regret[source[n]] = min(regret[source[n]], through)
    return changed, count


@kernel
def _compact(memory: Memory, step: int, regret: np.ndarray, beam: np.float32, kept: np.ndarray) -> None:
    tokens, links, scratch, marks = memory
    moved, count = scratch[2], 0
    for t in range(step + 1):
        first, marks[t, FIRST_TOKEN] = marks[t, FIRST_TOKEN], count
        for token in range(np.uint64(first), np.uint64(marks[t + 1, FIRST_TOKEN])):
            if regret[token] <= beam:
                tokens.state[count] = tokens.state[token]
                tokens.cost[count] = tokens.cost[token]
                moved[token] = count
                count += 1
    marks[step + 1, FIRST_TOKEN], count = count, 0
    for t in range(step + 2):
        for column in range(FIRST_LINK, FIRST_EPSILON_LINK + (t <= step)):
            while count < len(kept) and kept[count] < marks[t, column]:
                n = kept[count]
                links.source[count] = moved[links.source[n]]
                links.target[count] = moved[links.target[n]]
                links.arc[count], links.cost[count] = links.arc[n], links.cost[n]
                count += 1
            marks[t, column] = count
