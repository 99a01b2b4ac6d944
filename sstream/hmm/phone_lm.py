"""The phone n-gram model of LF-MMI's denominator.

It has no back-off, so it allows only the n-grams seen in training.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sstream.hmm.denominator_graph import DenominatorGraph
from sstream.hmm.hmm import Hmm

_OCCUPANCY_FRAMES = 100
_SELF_LOOP = 0.5  # the probability that a phone lasts another frame


class PhoneLm(NamedTuple):
    """A phone n-gram model as dense tables. A state is a history of phones, and state 0 is the start.

    Phones are numbered by `Hmm.root_phones`. `target`, `cost` and `first_pdf` are [states, phones], and `target` is -1
    where the phone never followed the history. `loop_pdf` is the self-loop pdf of each state's last phone, and
    `initial` is the share of frames spent in each state.
    """

    target: np.ndarray
    cost: np.ndarray
    first_pdf: np.ndarray
    loop_pdf: np.ndarray
    initial: np.ndarray

    @classmethod
    def estimate(cls, sequences: Iterable[np.ndarray], hmm: Hmm, order: int) -> PhoneLm:
        """Estimate the model from sequences of phones.

        `hmm` must have the chain topology and a tree that uses only left context. `order` must be at least 3.
        """
        counts: Counter[tuple[int, ...]] = Counter()
        for phones in sequences:
            padded = [-1] * (order - 1) + hmm.root_phones[phones].tolist()
            counts.update(zip(*(padded[n:] for n in range(order)), strict=False))
        states = {key: n for n, key in enumerate(sorted({key for gram in counts for key in (gram[:-1], gram[1:])}))}
        numbers = hmm.root_phones
        seen = np.zeros((len(states), numbers.max() + 1))
        target = np.full((len(states), numbers.max() + 1), -1, np.int32)
        for gram, count in counts.items():
            seen[states[gram[:-1]], gram[-1]] = count
            target[states[gram[:-1]], gram[-1]] = states[gram[1:]]
        # One phone represents each number. The last entry, which index -1 (the start) selects, is phone 0.
        phone_of = np.append(np.unique(numbers[1:], return_index=True)[1] + 1, 0)
        last_two = phone_of[np.array(list(states))[:, -2:]]
        following = np.column_stack([last_two[:, 1].repeat(seen.shape[1]), np.tile(phone_of[:-1], len(states))])
        cost = -np.log(np.where(seen, seen, 1) / np.maximum(seen.sum(axis=1, keepdims=True), 1))
        first_pdf = hmm.tree.pdfs(following, 0).reshape(seen.shape).astype(np.int32)
        loop_pdf = hmm.tree.pdfs(last_two, 1).astype(np.int32)
        lm = cls(target, cost.astype(np.float32), first_pdf, loop_pdf, initial=np.eye(1, len(states))[0])
        return lm._replace(initial=_mean_occupancy(lm.graph()))

    def graph(self) -> DenominatorGraph:
        """Return the denominator graph: an arc for each n-gram, and a self-loop on every state but the start."""
        source, phone = np.nonzero(self.target >= 0)
        looping = np.arange(1, len(self.target))
        return DenominatorGraph(
            source=np.append(source, looping),
            target=np.append(self.target[source, phone], looping),
            pdf=np.append(self.first_pdf[source, phone], self.loop_pdf[looping]),
            probability=np.append(
                (1 - _SELF_LOOP) * np.exp(-self.cost[source, phone]), np.full(len(looping), _SELF_LOOP)
            ),
            initial=self.initial,
        )


def phone_sequence(labels: np.ndarray, hmm: Hmm) -> np.ndarray:
    """Return the sequence of phones in an alignment."""
    return hmm.transitions.phone[labels[hmm.transitions.starts_phone[labels]]]


def _mean_occupancy(graph: DenominatorGraph) -> np.ndarray:
    """Return each state's probability, averaged over the first frames of an utterance."""
    size, now = len(graph.initial), graph.initial
    step = scipy.sparse.csr_array((graph.probability, (graph.target, graph.source)), (size, size))
    total = np.zeros(size)
    for _ in range(_OCCUPANCY_FRAMES):
        total += now
        now = step @ now
        now /= now.sum()
    return total / total.sum()
