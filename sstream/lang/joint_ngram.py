"""Turn one sequence of symbols into another, by an n-gram over pairs of them (Bisani and Ney, 2008).

A pair is an input symbol with the run of zero, one or two output symbols that it stands for. Expectation maximisation
splits each example into pairs, as `x:K+S` and `e:` in the letters and phones of "axe". An n-gram over the pairs then
scores the ways to convert a new input.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sstream.kernel import int64, kernel
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, START_ID, Automaton, NgramModel, advance, build_model
from sstream.ragged import group_offsets, offsets

_ITERATIONS, _BEAM_SIZE = 6, 24
_MAX_EXAMPLES, MAX_INPUTS = 200_000, 100


class _Entries(NamedTuple):
    """The examples as flat arrays with offsets. `runs[j, n]` numbers the `n` outputs that start at output `j`."""

    first_input: np.ndarray
    inputs: np.ndarray
    first_output: np.ndarray
    runs: np.ndarray


@dataclass(frozen=True)
class JointNgram:
    """The pairs of input symbol `n` are the words of `lm` from `first_pair[n]` on, and `outputs` has their runs."""

    symbols: dict[str, int]
    first_pair: np.ndarray
    outputs: Sequence[Sequence[str]]
    lm: NgramModel

    @classmethod
    def train(cls, examples: Iterable[tuple[Sequence[str], tuple[str, ...]]], order: int) -> JointNgram | None:
        """Return None if no example has at most two outputs for each input."""
        usable = [(given, made) for given, made in examples if len(made) <= 2 * len(given) <= 2 * MAX_INPUTS]
        if not (usable := usable[:: len(usable) // _MAX_EXAMPLES + 1]):
            return None
        symbols, runs = dict[str, int](), dict[tuple[str, ...], int]()
        entries = _Entries(
            offsets(np.array([len(given) for given, _ in usable])),
            np.array([symbols.setdefault(symbol, len(symbols)) for given, _ in usable for symbol in given]),
            offsets(np.array([len(made) + 1 for _, made in usable])),
            np.array(
                [
                    [runs.setdefault(made[at : at + count], len(runs)) for count in range(3)]
                    for _, made in usable
                    for at in range(len(made) + 1)
                ]
            ),
        )
        # At first, one output for one input is the likeliest.
        probability = np.tile([1.0 if len(run) == 1 else 0.1 for run in runs], (len(symbols), 1))
        for _ in range(_ITERATIONS):
            counts = _expected_counts(entries, probability) + 1e-6
            probability = counts / counts.sum(axis=1, keepdims=True)
        pairs, ids = np.unique(entries.inputs * len(runs) + _best_runs(entries, probability), return_inverse=True)
        edges = np.column_stack([entries.first_input[:-1], entries.first_input[1:]]).ravel()
        text = np.insert(ids + len(SPECIAL_WORDS), edges, np.tile([START_ID, END_ID], len(usable)))
        names, run_list = [*SPECIAL_WORDS, *map(str, pairs)], list(runs)
        lm = build_model(names, kneser_ney.estimate(text, len(names), order))
        first = group_offsets(pairs // len(runs), len(symbols)) + len(SPECIAL_WORDS)
        return cls(symbols, first, [()] * len(SPECIAL_WORDS) + [run_list[n] for n in pairs % len(runs)], lm)

    def convert(self, given: Iterable[str]) -> dict[tuple[str, ...], float]:
        """Return the likely outputs with their costs, the best first. Input symbols that are not known are skipped."""
        inputs = np.array([self.symbols[each] for each in given if each in self.symbols], np.int64)
        paths, costs = _search(self.lm.automaton, self.lm.start, self.first_pair, inputs)
        found: dict[tuple[str, ...], float] = {}
        for number in np.argsort(costs, kind="stable"):
            if made := tuple(symbol for pair in paths[number] for symbol in self.outputs[pair]):
                found.setdefault(made, costs[number])
        return found


@kernel
def _forward(inputs: np.ndarray, runs: np.ndarray, probability: np.ndarray, best_only: bool) -> np.ndarray:
    """Return the probability that the first `i` inputs give the first `j` outputs, by all paths or by the best."""
    forward = np.zeros((len(inputs) + 1, len(runs)))
    forward[0, 0] = 1
    for i in range(len(inputs)):
        for j in range(len(runs)):
            for count in range(min(3, len(runs) - j)):
                more, before = forward[i, j] * probability[inputs[i], runs[j, count]], forward[i + 1, j + count]
                forward[i + 1, j + count] = max(before, more) if best_only else before + more
    return forward


@kernel
def _expected_counts(entries: _Entries, probability: np.ndarray) -> np.ndarray:
    counts = np.zeros_like(probability)
    for n in range(len(entries.first_input) - 1):
        inputs = entries.inputs[entries.first_input[n] : entries.first_input[n + 1]]
        runs = entries.runs[entries.first_output[n] : entries.first_output[n + 1]]
        forward = _forward(inputs, runs, probability, False)
        backward = np.zeros_like(forward)
        backward[-1, -1] = 1 / max(forward[-1, -1], 1e-300)
        for i in range(len(inputs) - 1, -1, -1):
            for j in range(len(runs)):
                for count in range(min(3, len(runs) - j)):
                    rest = probability[inputs[i], runs[j, count]] * backward[i + 1, j + count]
                    backward[i, j] += rest
                    counts[inputs[i], runs[j, count]] += forward[i, j] * rest
    return counts


@kernel
def _best_runs(entries: _Entries, probability: np.ndarray) -> np.ndarray:
    """Return the run of each symbol in the best alignment of its entry."""
    chosen = np.zeros(len(entries.inputs), np.int64)
    for n in range(len(entries.first_input) - 1):
        inputs = entries.inputs[entries.first_input[n] : entries.first_input[n + 1]]
        runs = entries.runs[entries.first_output[n] : entries.first_output[n + 1]]
        forward, j = _forward(inputs, runs, probability, True), len(runs) - 1
        for i in range(len(inputs) - 1, -1, -1):
            best, best_count = -1.0, 0
            for count in range(min(2, j) + 1):
                score = forward[i, j - count] * probability[inputs[i], runs[j - count, count]]
                if score > best:
                    best, best_count = score, count
            j -= best_count
            chosen[entries.first_input[n] + i] = runs[j, best_count]
    return chosen


@kernel
def _search(lm: Automaton, start: int, first_pair: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run a beam search over the pairs of each symbol in turn. Returns the surviving paths and their costs."""
    paths, states, costs = np.zeros((1, len(inputs)), np.int64), np.full(1, start), np.zeros(1)
    for at, symbol in enumerate(inputs):
        first, choices = first_pair[symbol], first_pair[symbol + 1] - first_pair[symbol]
        new_states, new_costs = np.empty(len(states) * choices, np.int64), np.empty(len(states) * choices)
        for n in range(len(new_states)):
            new_states[n], cost = advance(lm, states[n // choices], int64(first + n % choices))
            new_costs[n] = costs[n // choices] + cost
        kept = np.argsort(new_costs)[:_BEAM_SIZE]
        paths, states, costs = paths[kept // choices], new_states[kept], new_costs[kept]
        for n in range(len(kept)):
            paths[n, at] = first + kept[n] % choices
    for n in range(len(states)):
        costs[n] += advance(lm, states[n], END_ID)[1]
    return paths, costs
