"""Kaldi's usual HMM: three states from left to right, each with a self-loop."""

from sstream.hmm.self_loops import add_self_loops
from sstream.hmm.transitions import THREE_STATES


class ThreeState:
    name = "three_state"
    phone_hmm = THREE_STATES
    acoustic_scale = 0.1
    aligns_to_lattices = False
    spells_words = False
    add_self_loops = staticmethod(add_self_loops)
