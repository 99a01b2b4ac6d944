"""CTC as an HMM: a token lasts one frame or more, and any number of blanks may follow it.

The blank is the silence phone. A token that comes twice in a row needs a blank between, so lexicons spell one there.
"""

import numpy as np

from sstream.fst.fst import Fst, make_arcs
from sstream.hmm.self_loops import transition_costs
from sstream.hmm.transitions import HmmState, PhoneHmm, Transitions


class Ctc:
    name = "ctc"
    phone_hmm: PhoneHmm = (HmmState(0, 0, ((0, 0.5), (1, 0.5))),)
    acoustic_scale = 1.0
    aligns_to_lattices = False
    spells_words = True

    def add_self_loops(self, fst: Fst, transitions: Transitions) -> Fst:
        """Each token loops in a new state. An epsilon arc leads from there to the old state, where the blank loops."""
        arcs, costs, blank = fst.arcs.copy(), transition_costs(transitions), blank_label(transitions)
        emitting = arcs["ilabel"] > 0
        entries = (
            arcs["target"][emitting].astype(np.int64) * transitions.labels + transitions.loop[arcs["ilabel"][emitting]]
        )
        kinds, kind_of = np.unique(entries, return_inverse=True)
        old, loop = np.divmod(kinds, transitions.labels)
        new, waiting = fst.states + np.arange(len(kinds)), np.unique(old)
        arcs["target"][emitting] = new[kind_of]
        loops = make_arcs(new, new, loop, 0, costs[loop]), make_arcs(waiting, waiting, blank, 0, costs[blank])
        return fst.with_arcs([arcs, *loops, make_arcs(new, old, 0, 0, 0)], len(new))


def blank_label(transitions: Transitions) -> int:
    """Return the label of a blank frame that starts nothing: the self-loop of the first phone, which is silence."""
    return int(transitions.loop[1])
