"""The HMM of LF-MMI, as in Kaldi's chain models: a phone has one pdf for its first frame, and one for the rest."""

from sstream.hmm.self_loops import add_self_loops
from sstream.hmm.transitions import HmmState, PhoneHmm

TWO_LABELS: PhoneHmm = (HmmState(0, 1, ((0, 0.5), (1, 0.5))),)


class Chain:
    name = "chain"
    phone_hmm = TWO_LABELS
    acoustic_scale = 1.0
    aligns_to_lattices = True
    spells_words = False
    add_self_loops = staticmethod(add_self_loops)
