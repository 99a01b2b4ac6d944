"""A back-off n-gram language model, as an automaton over flat arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sstream.kernel import inner_kernel, int64
from sstream.lang.lexicon import UNKNOWN
from sstream.ragged import group_offsets, ranges

START, END = "<s>", "</s>"
SPECIAL_WORDS = (START, END, UNKNOWN)
START_ID, END_ID, UNKNOWN_ID = range(3)


class Ngrams(NamedTuple):
    """The n-grams of one order: word ids [count, order], and natural-log probabilities and back-offs."""

    words: np.ndarray
    logprob: np.ndarray
    backoff: np.ndarray


class Automaton(NamedTuple):
    """An n-gram model as a deterministic automaton with back-off arcs. Each state's arcs are sorted by word.

    A state is a history that some n-gram continues, and state 0 is the empty history.
    """

    first_arc: np.ndarray
    word: np.ndarray
    cost: np.ndarray
    target: np.ndarray
    backoff_state: np.ndarray
    backoff_cost: np.ndarray


@dataclass(frozen=True)
class NgramModel:
    """A vocabulary, which starts with `SPECIAL_WORDS`, and the automaton over its word ids."""

    words: tuple[str, ...]
    automaton: Automaton

    @property
    def start(self) -> int:
        """The state after <s>."""
        arc = find_arc(self.automaton, 0, START_ID)
        return int(self.automaton.target[arc]) if arc >= 0 else 0

    @property
    def order(self) -> int:
        """The length of the longest n-grams, if the model has their shorter forms too."""
        state, order = len(self.automaton.backoff_state) - 1, 1
        while state:
            state, order = self.automaton.backoff_state[state], order + 1
        return order

    def unigram_costs(self) -> np.ndarray:
        costs = np.full(len(self.words), np.inf, np.float32)
        unigrams = slice(0, self.automaton.first_arc[1])
        costs[self.automaton.word[unigrams]] = self.automaton.cost[unigrams]
        return costs

    def ids(self, words: Sequence[str]) -> np.ndarray:
        """Return each word's id. A missing word gets the id of its likeliest other letter case, or else of `<unk>`."""
        return match_words(words, self.words, np.argsort(-self.unigram_costs(), kind="stable").tolist())

    def sentence_cost(self, ids: Sequence[int]) -> float:
        """Return the negated natural-log probability of a sentence, including its </s>."""
        state, total = self.start, 0.0
        for word in (*ids, END_ID):
            state, cost = advance(self.automaton, state, word)
            total += cost
        return total


def match_words(words: Sequence[str], vocabulary: Sequence[str], rarest_first: Iterable[int]) -> np.ndarray:
    """Return each word's index in `vocabulary`, or `UNKNOWN_ID` if the word is missing in every letter case.

    Without an exact match, the spelling in another letter case that comes last in `rarest_first` is used.
    """
    exact = {word: number for number, word in enumerate(vocabulary)}
    caseless = {vocabulary[number].casefold(): number for number in rarest_first}
    return np.array([exact.get(word, caseless.get(word.casefold(), UNKNOWN_ID)) for word in words], np.int32)


@inner_kernel
def find_arc(lm: Automaton, state: int, word: int) -> int:
    """Return the arc for `word` out of `state`, or -1 if there is none."""
    low, high = lm.first_arc[state], lm.first_arc[state + 1]
    while low < high:
        middle = (low + high) // 2
        if lm.word[middle] < word:
            low = middle + 1
        else:
            high = middle
    return low if low < lm.first_arc[state + 1] and lm.word[low] == word else -1


@inner_kernel
def advance(lm: Automaton, state: int, word: int) -> tuple[int, float]:
    """Return the state after `word` and the word's cost, backing off only where the n-gram is missing."""
    cost = 0.0
    while True:
        arc = find_arc(lm, state, word)
        if arc >= 0:
            return int64(lm.target[arc]), cost + lm.cost[arc]
        if state == 0:
            return 0, math.inf
        cost += lm.backoff_cost[state]
        state = lm.backoff_state[state]


def build_model(words: Sequence[str], orders: Sequence[Ngrams]) -> NgramModel:
    """Compile n-grams, unigrams first, into a model. An n-gram whose history is not itself an n-gram is left out.

    The n-grams first form a trie. Node 0 is the empty history, and every n-gram is a node with the key `parent *
    vocabulary + word`. Parents are numbered before their children, so `keys` stays sorted as each order is appended.

    Only nodes with children become states. Any other node would always back off, so arcs into it go straight to its
    back-off `destination`, and add the `skipped_cost` of backing off.
    """
    vocabulary = len(words)
    keys, suffix = np.array([-1]), np.array([0])
    cost, backoff_cost = np.zeros(1), np.zeros(1)

    def child(parent: np.ndarray, word: np.ndarray) -> np.ndarray:
        wanted = parent * vocabulary + word
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((keys[found] == wanted) & (parent >= 0), found, -1)

    for order, ngrams in enumerate(orders, 1):
        parent = np.zeros(len(ngrams.words), np.int64)
        for column in ngrams.words.T[:-1]:
            parent = child(parent, column)
        usable = np.flatnonzero(parent >= 0)
        new_keys, unique = np.unique((parent * vocabulary + ngrams.words[:, -1])[usable], return_index=True)
        rows = usable[unique]
        shorter, history = np.full(len(rows), 0 if order == 1 else -1), parent[rows]
        for _ in range(order - 1):
            history = suffix[history]
            shorter = np.where(shorter < 0, child(history, ngrams.words[rows, -1]), shorter)
        keys, suffix = np.append(keys, new_keys), np.append(suffix, np.maximum(shorter, 0))
        cost = np.append(cost, -ngrams.logprob[rows])
        backoff_cost = np.append(backoff_cost, -ngrams.backoff[rows] * (order < len(orders)))

    parent, word = np.divmod(keys[1:], vocabulary)
    is_state = np.bincount(parent, minlength=len(keys)) > 0
    state_of = np.cumsum(is_state) - 1
    destination, skipped_cost = np.arange(len(keys)), np.zeros(len(keys))
    for _ in orders:
        passing = ~is_state[destination]
        skipped_cost[passing] += backoff_cost[destination[passing]]
        destination[passing] = suffix[destination[passing]]
    automaton = Automaton(
        first_arc=group_offsets(state_of[parent], int(is_state.sum())),
        word=word.astype(np.int32),
        cost=(cost[1:] + np.where(word > END_ID, skipped_cost[1:], 0)).astype(np.float32),
        target=state_of[destination[1:]].astype(np.int32),
        backoff_state=state_of[destination[suffix[is_state]]].astype(np.int32),
        backoff_cost=(backoff_cost + skipped_cost[suffix])[is_state].astype(np.float32),
    )
    return NgramModel(tuple(words), automaton)


def ngram_tables(lm: NgramModel) -> list[Ngrams]:
    """Return n-grams that compile to the same model.

    The states are visited by the length of their histories. An arc that reaches a new state spells out its history.
    """
    automaton, tables = lm.automaton, []
    states, histories = np.zeros(1, np.int64), np.zeros((1, 0), np.int64)
    is_visited = np.arange(len(automaton.backoff_state)) == 0
    while len(states):
        degrees = np.diff(automaton.first_arc)[states]
        arcs = ranges(automaton.first_arc[states], degrees)
        words, target = (
            np.column_stack([np.repeat(histories, degrees, axis=0), automaton.word[arcs]]),
            automaton.target[arcs],
        )
        is_new = ~is_visited[target]
        tables.append(Ngrams(words, -automaton.cost[arcs], -automaton.backoff_cost[target] * is_new))
        states, histories = target[is_new].astype(np.int64), words[is_new]
        is_visited[states] = True
    return tables
