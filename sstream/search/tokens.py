"""The search's memory: tokens (a graph state at a frame) and the links between them, in growing flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel

TOKEN = np.dtype([("state", "u4"), ("cost", "f4")])
LINK = np.dtype([("source", "u4"), ("target", "u4"), ("arc", "u4"), ("cost", "f4")])

FIRST_TOKEN, FIRST_LINK, FIRST_EPSILON_LINK = range(3)


class Memory(NamedTuple):
    """Step 0 holds the start state, and step `t` what is reached after `t` frames.

    `marks[t]` tells where the tokens, the links and the epsilon links of a step begin. A token's cost is that
    of its best path and a link's that of the best path ending in it, both less an amount shared by the step.
    """

    tokens: np.ndarray
    links: np.ndarray
    marks: np.ndarray

    def grown(self, capacity: int) -> Memory:
        tokens, links = np.empty(capacity, TOKEN), np.empty(capacity, LINK)
        tokens[: len(self.tokens)], links[: len(self.links)] = self.tokens, self.links
        return Memory(tokens, links, self.marks)


@kernel
def prune(memory: Memory, step: int, last_regrets: np.ndarray, beam: float) -> None:
    """Drop what is on no path within `beam` of the best, and close the gaps.

    A token's regret is how much the best path through it loses to the best of all. It is given for the last step.
    """
    tokens, links, marks = memory
    regret = np.full(marks[step + 1, FIRST_TOKEN], np.inf, np.float32)
    for n in range(len(last_regrets)):
        regret[marks[step, FIRST_TOKEN] + n] = last_regrets[n]
    for t in range(step, -1, -1):
        # Epsilon links stay within a step and are in no order, so they are repeated until they settle.
        while _pass_back(tokens, links[marks[t, FIRST_EPSILON_LINK] : marks[t + 1, FIRST_LINK]], regret, beam):
            pass
        _pass_back(tokens, links[marks[t, FIRST_LINK] : marks[t, FIRST_EPSILON_LINK]], regret, beam)
    _compact(memory, step, regret, beam)


@kernel
def _pass_back(tokens: np.ndarray, links: np.ndarray, regret: np.ndarray, beam: float) -> bool:
    changed = False
    for n in range(len(links) - 1, -1, -1):
        link = links[n]
        if regret[link.target] <= beam:
            through = regret[link.target] + (link.cost - tokens[link.target].cost)
            if through <= beam and through < regret[link.source]:
                regret[link.source] = through
                changed = True
    return changed


@kernel
def _compact(memory: Memory, step: int, regret: np.ndarray, beam: float) -> None:
    tokens, links, marks = memory
    moved = np.empty(len(regret), np.uint32)
    token_count = link_count = 0
    for t in range(step + 1):
        first_token, marks[t, FIRST_TOKEN] = marks[t, FIRST_TOKEN], token_count
        for token in range(first_token, marks[t + 1, FIRST_TOKEN]):
            if regret[token] <= beam:
                tokens[token_count], moved[token] = tokens[token], token_count
                token_count += 1
        for column in (FIRST_LINK, FIRST_EPSILON_LINK):
            end = marks[t, FIRST_EPSILON_LINK] if column == FIRST_LINK else marks[t + 1, FIRST_LINK]
            first, marks[t, column] = marks[t, column], link_count
            for n in range(first, end):
                link = links[n]
                if regret[link.target] > beam:
                    continue
                if regret[link.target] + (link.cost - tokens[moved[link.target]].cost) <= beam:
                    link.source, link.target = moved[link.source], moved[link.target]
                    links[link_count] = link
                    link_count += 1
    marks[step + 1, FIRST_TOKEN], marks[step + 1, FIRST_LINK] = token_count, link_count
