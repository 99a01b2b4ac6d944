"""The costs of HMM transitions in a graph, and the self-loops that let a state last many frames."""

import numpy as np

from sstream.fst.fst import Fst, make_arcs
from sstream.hmm.transitions import Transitions

# Self-loops model durations poorly, so the cost of staying or leaving is scaled down as much as the acoustic costs.
SELF_LOOP_SCALE = 0.1


def transition_costs(transitions: Transitions) -> np.ndarray:
    """Return the graph cost of each label."""
    logprobs = transitions.logprobs
    leaving = np.log1p(-np.where(transitions.loop > 0, np.exp(logprobs[transitions.loop]), 0))
    return -np.where(transitions.is_loop, SELF_LOOP_SCALE * logprobs, logprobs - leaving + SELF_LOOP_SCALE * leaving)


def add_self_loops(fst: Fst, transitions: Transitions) -> Fst:
    """Give each graph state the self-loop of the HMM state whose transitions enter it.

    If the entering transitions need different self-loops, each self-loop gets a new state, with an epsilon arc to the
    original state.
    """
    arcs = fst.arcs.copy()
    entries = arcs["target"].astype(np.int64) * transitions.labels + transitions.loop[arcs["ilabel"]]
    kinds, kind_of = np.unique(np.append(entries, fst.start * transitions.labels), return_inverse=True)
    state, loop = np.divmod(kinds, transitions.labels)
    apart = (np.bincount(state)[state] > 1) & (loop > 0)
    home = np.where(apart, fst.states + np.cumsum(apart) - 1, state)
    arcs["target"] = home[kind_of[:-1]]
    loops = make_arcs(home, home, loop, 0, transition_costs(transitions)[loop])[loop > 0]
    return fst.with_arcs([arcs, loops, make_arcs(home, state, 0, 0, 0)[apart]], int(apart.sum()))
