"""A topology says how phones map to frames, in graphs, alignments and lattices."""

from __future__ import annotations

from typing import Protocol

from sstream.fst.fst import Fst
from sstream.hmm.topologies.chain import Chain
from sstream.hmm.topologies.ctc import Ctc
from sstream.hmm.topologies.three_state import ThreeState
from sstream.hmm.transitions import PhoneHmm, Transitions


class Topology(Protocol):
    """The HMM that every phone has, and the settings of forced alignment that suit it."""

    name: str
    phone_hmm: PhoneHmm
    """The states of each phone."""
    acoustic_scale: float
    """The weight of the acoustic scores relative to the graph's costs, in forced alignment."""
    aligns_to_lattices: bool
    """Whether forced alignment also stores a lattice of the pronunciations and silences that fit."""
    spells_words: bool
    """Whether the phones are the pieces of written words, so that the labels of an unknown word tell its spelling."""

    def add_self_loops(self, fst: Fst, transitions: Transitions) -> Fst:
        """Given a graph in which every HMM state lasts one frame, return one in which it can last longer."""


TOPOLOGIES: dict[str, Topology] = {topology.name: topology for topology in (ThreeState(), Chain(), Ctc())}
