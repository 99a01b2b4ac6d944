"""Phone topologies, and the labels that number their transitions as Kaldi's transition-ids do.

Graphs, lattices and alignments hold one label a frame. A state's forward transition comes first and its
self-loops follow, so the first frame of a phone can be told from its label alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sstream.ragged import offsets


class HmmState(NamedTuple):
    """One state of a phone's HMM, with the pdf classes of its forward transitions and of its self-loop.

    `arcs` are (target, probability). A target one past the last state leaves the phone.
    """

    forward_class: int
    loop_class: int
    arcs: tuple[tuple[int, float], ...]


PhoneHmm = tuple[HmmState, ...]

THREE_STATES: PhoneHmm = tuple(HmmState(n, n, ((n, 0.75), (n + 1, 0.25))) for n in range(3))

_MIN_COUNT = 5
_MIN_PROBABILITY = 0.01


@dataclass(frozen=True, eq=False)
class Transitions:
    """The counterpart of Kaldi's TransitionModel.

    `topologies` has the HMM of each phone. `states` has sorted rows of (phone, HMM state, forward pdf, loop pdf), and
    each row owns one label for each arc of its HMM state. A pdf is a tied state: one output of the acoustic model.

    `logprobs`, `row`, `is_loop`, `phone`, `hmm_state`, `pdf`, `starts_phone` and `loop` are indexed by label, and have
    a dummy entry for label 0.
    """

    topologies: tuple[PhoneHmm, ...]
    states: np.ndarray
    logprobs: np.ndarray

    @classmethod
    def untrained(cls, topologies: tuple[PhoneHmm, ...], states: np.ndarray) -> Transitions:
        probabilities = [p for phone, state, _, _ in states.tolist() for _, p in topologies[phone][state].arcs]
        return cls(topologies, states, np.log([1.0, *probabilities]).astype(np.float32))

    @property
    def labels(self) -> int:
        """One more than the highest label."""
        return len(self.logprobs)

    @property
    def pdfs(self) -> int:
        return int(self.states[:, 2:].max()) + 1

    @cached_property
    def first_label(self) -> np.ndarray:
        """The first label of each row of `states`, followed by one more than the highest label."""
        counts = [len(self.topologies[phone][state].arcs) for phone, state, _, _ in self.states.tolist()]
        return offsets(np.array(counts)) + 1

    @cached_property
    def row(self) -> np.ndarray:
        """The row of `states` that each label belongs to."""
        return np.append(0, np.repeat(np.arange(len(self.states)), np.diff(self.first_label)))

    @cached_property
    def is_loop(self) -> np.ndarray:
        rows = self.states.tolist()
        return np.array([False, *(to == at for phone, at, _, _ in rows for to, _ in self.topologies[phone][at].arcs)])

    @cached_property
    def phone(self) -> np.ndarray:
        return np.append(0, self.states[self.row[1:], 0]).astype(np.int32)

    @cached_property
    def hmm_state(self) -> np.ndarray:
        return self.states[self.row, 1]

    @cached_property
    def pdf(self) -> np.ndarray:
        return self.states[self.row, 2 + self.is_loop].astype(np.int32)

    @cached_property
    def starts_phone(self) -> np.ndarray:
        return (self.hmm_state == 0) & ~self.is_loop & (self.phone > 0)

    @cached_property
    def loop(self) -> np.ndarray:
        """The label of the self-loop on each label's HMM state, or 0 if the state has no self-loop."""
        loops = np.zeros(len(self.states), np.int32)
        loops[self.row[self.is_loop]] = np.flatnonzero(self.is_loop)
        return np.append(0, loops[self.row[1:]])

    def find_rows(self, states: np.ndarray) -> np.ndarray:
        """Return the index in `self.states` of each of the given rows."""
        shape = self.states.max(axis=0) + 1
        return np.searchsorted(np.ravel_multi_index(self.states.T, shape), np.ravel_multi_index(states.T, shape))

    def estimate(self, counts: np.ndarray) -> Transitions:
        """Re-estimate the probabilities from each label's count. Rarely seen states keep their old probabilities."""
        totals = np.bincount(self.row[1:], counts[1:])[self.row]
        shares = np.where(totals >= _MIN_COUNT, counts / np.maximum(totals, 1), np.exp(self.logprobs))
        shares = np.maximum(shares, _MIN_PROBABILITY)
        logprobs = np.log(shares / np.bincount(self.row[1:], shares[1:])[self.row])
        return replace(self, logprobs=np.append(0, logprobs[1:]).astype(np.float32))
