"""The phones, tree and transitions that together define what a frame's label means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.manifest import fingerprint
from sstream.hmm.phones import BEGIN, NONWORD, SINGLETON, Phones
from sstream.hmm.topologies import TOPOLOGIES, Topology
from sstream.hmm.transitions import PhoneHmm, Transitions
from sstream.hmm.tree import Tree
from sstream.lang.lexicon import GARBAGE
from sstream.lattice.word_alignment import Boundaries


@dataclass(frozen=True, eq=False)
class Hmm:
    """A phone set, a decision tree and a transition model. A label is what Kaldi calls a transition-id."""

    phones: Phones
    tree: Tree
    transitions: Transitions
    topology: Topology = TOPOLOGIES["three_state"]
    frame_subsampling: int = 1
    """The number of feature frames in each frame of this HMM."""

    @classmethod
    def from_tree(cls, phones: Phones, tree: Tree, topology: Topology) -> Hmm:
        """Build an HMM with untrained transitions, and one row for each phone, state and pdf that the tree allows."""
        states = [
            (phone, number, forward, loop)
            for phone in range(1, len(phones.names))
            for number, state in enumerate(topology.phone_hmm)
            for forward in tree.possible_pdfs(phone, state.forward_class)
            for loop in (
                [forward] if state.loop_class == state.forward_class else tree.possible_pdfs(phone, state.loop_class)
            )
        ]
        topologies = ((), *[topology.phone_hmm] * (len(phones.names) - 1))
        return cls(phones, tree, Transitions.untrained(topologies, np.array(states, np.int32)), topology)

    @property
    def pdfs(self) -> int:
        return self.transitions.pdfs

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for HMMs whose labels have the same meanings."""
        return fingerprint([self.phones.names, self.transitions.states.tolist(), self.transitions.first_label.tolist()])

    @cached_property
    def boundaries(self) -> Boundaries:
        return find_boundaries(self.phones, self.transitions)

    @cached_property
    def is_garbage(self) -> np.ndarray:
        """Whether each label belongs to the phone that stands in for unknown words."""
        return (np.array(self.phones.bases) == GARBAGE)[self.transitions.phone]

    @cached_property
    def is_speech(self) -> np.ndarray:
        """Whether each label belongs to a phone other than silence and the garbage phone."""
        bases = np.array(self.phones.bases)
        return (bases != bases[self.phones.silence])[self.transitions.phone] & ~self.is_garbage

    @cached_property
    def root_phones(self) -> np.ndarray:
        """Number the phones from 0, so that two share a number if they share their roots in the tree.

        These are the base phones, except in a tree that gives the phones at a word's start roots of their own.
        """
        return np.unique(self.tree.roots[:, 0], return_inverse=True)[1]

    @cached_property
    def phone_of_pdf(self) -> np.ndarray:
        """The one of `root_phones` that each pdf belongs to."""
        phones = np.zeros(self.pdfs, np.int64)
        phones[self.transitions.pdf[1:]] = self.root_phones[self.transitions.phone[1:]]
        return phones

    def state_rows(self, windows: np.ndarray, topology: PhoneHmm, state: int) -> np.ndarray:
        """Return the row of `transitions.states` for HMM state `state` of each phone window."""
        forward = self.tree.pdfs(windows, topology[state].forward_class)
        loop = self.tree.pdfs(windows, topology[state].loop_class)
        phones = windows[:, self.tree.centre]
        return self.transitions.find_rows(np.column_stack([phones, np.full(len(phones), state), forward, loop]))


def find_boundaries(phones: Phones, transitions: Transitions) -> Boundaries:
    """Return the tables that say which labels start a word, a silence or a phone."""
    phone, starts = transitions.phone, transitions.starts_phone
    return Boundaries(
        starts_word=starts & phones.at(BEGIN, SINGLETON)[phone],
        starts_silence=starts & phones.at(NONWORD)[phone],
        started_phone=np.where(starts, phone, 0),
    )
