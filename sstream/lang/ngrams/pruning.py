"""Shrink an n-gram model, keeping the n-grams that matter most (Seymore and Rosenfeld, 1996).

An n-gram hw is worth p(h) p(w | h) |log p(w | h) - log q(w | h)|, where q is what backing off would give. Each
history's back-off then takes up the probability of its dropped n-grams.
"""

from __future__ import annotations

import numpy as np

from sstream.kernel import int64, kernel
from sstream.lang.ngrams.model import END_ID, Automaton, NgramModel, advance
from sstream.ragged import group_offsets

_SENTENCE_START_COST = 3.0  # about one word in twenty starts a sentence


def prune_ngrams(lm: NgramModel, most: int) -> NgramModel:
    """Return a model with all unigrams, and about `most` n-grams in all."""
    automaton = lm.automaton
    states = len(automaton.backoff_state)
    source = np.repeat(np.arange(states, dtype=np.int32), np.diff(automaton.first_arc))
    worth, lower = _worth(automaton, source, lm.start)
    kept = worth > np.partition(worth, -most - 1)[-most - 1]
    kept |= source == 0
    dropped, dropped_below = (np.bincount(source, np.exp(-cost) * ~kept, states) for cost in (automaton.cost, lower))
    left_below = np.maximum(1 - np.bincount(source, np.exp(-lower), states), 0)
    weight = (np.exp(-automaton.backoff_cost) * left_below + dropped + 1e-30) / (left_below + dropped_below + 1e-30)
    backoff_cost = np.where(dropped > 0, -np.log(weight), automaton.backoff_cost)

    # A state with no arcs left would always back off, so arcs go straight to where that leads.
    is_state = np.bincount(source[kept], minlength=states) > 0
    is_state[lm.start] = True
    destination, skipped = np.arange(states), np.zeros(states)
    while (passing := ~is_state[destination]).any():
        skipped[passing] += backoff_cost[destination[passing]]
        destination[passing] = automaton.backoff_state[destination[passing]]
    number, target, word = np.cumsum(is_state) - 1, automaton.target[kept], automaton.word[kept]
    pruned = Automaton(
        first_arc=group_offsets(number[source[kept]], int(is_state.sum())),
        word=word,
        cost=(automaton.cost[kept] + np.where(word > END_ID, skipped[target], 0)).astype(np.float32),
        target=number[destination[target]].astype(np.int32),
        backoff_state=number[destination[automaton.backoff_state[is_state]]].astype(np.int32),
        backoff_cost=(backoff_cost + skipped[automaton.backoff_state])[is_state].astype(np.float32),
    )
    return NgramModel(lm.words, pruned)


@kernel
def _worth(lm: Automaton, source: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each arc's worth, and the cost of its word after the shorter history.

    An arc that leads to a history is worth at least as much as any arc out of it, which would be lost with it.
    """
    history_cost, entry = np.zeros(len(lm.backoff_state)), np.full(len(lm.backoff_state), -1, np.int64)
    worth, lower = np.full(len(source), np.float32(np.inf)), np.zeros(len(source), np.float32)
    for arc in range(len(source)):
        state, target = source[arc], lm.target[arc]
        if target > state and entry[target] < 0:
            entry[target] = arc
            history_cost[target] = _SENTENCE_START_COST if target == start else history_cost[state] + lm.cost[arc]
        if state:
            lower[arc] = advance(lm, int64(lm.backoff_state[state]), int64(lm.word[arc]))[1]
            gain = min(abs(lower[arc] + lm.backoff_cost[state] - lm.cost[arc]), 100.0)
            worth[arc] = np.exp(-history_cost[state] - lm.cost[arc]) * gain
    for arc in range(len(source) - 1, -1, -1):
        before = entry[source[arc]]
        if before >= 0:
            worth[before] = max(worth[before], worth[arc])
    return worth, lower
