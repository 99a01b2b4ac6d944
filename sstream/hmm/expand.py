"""From graphs of phones to graphs of frames."""

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.hmm.transitions import Transitions
from sstream.lang.fst import Fst, make_arcs

# Durations are modelled poorly by self-loops, so the choice to stay or leave counts as little as the acoustics.
SELF_LOOP_SCALE = 0.1


def transition_costs(transitions: Transitions) -> np.ndarray:
    """The graph cost of each label."""
    logprobs = transitions.logprobs
    leaving = np.log1p(-np.where(transitions.loop > 0, np.exp(logprobs[transitions.loop]), 0))
    return -np.where(transitions.is_loop, SELF_LOOP_SCALE * logprobs, logprobs - leaving + SELF_LOOP_SCALE * leaving)


def expand_phones(fst: Fst, windows: np.ndarray, hmm: Hmm) -> Fst:
    """Replace each arc by the HMM of its phone window, as yet without self-loops."""
    transitions = hmm.transitions
    costs = transition_costs(transitions)
    expanded, states = [], fst.states
    for topology in dict.fromkeys(transitions.topologies[1:]):
        chosen = np.array([other == topology for other in transitions.topologies])[windows[:, hmm.tree.centre]]
        arcs = fst.arcs[chosen]
        inner = states + np.arange(len(arcs) * (len(topology) - 1)).reshape(len(topology) - 1, len(arcs))
        nodes = [arcs["source"], *inner, arcs["target"]]
        states += inner.size
        for number, state in enumerate(topology):
            first = transitions.first_label[hmm.state_rows(windows[chosen], topology, number)]
            word, cost = (arcs["olabel"], arcs["cost"]) if number == 0 else (0, 0)
            expanded += [
                make_arcs(nodes[number], nodes[target], first + n, word, cost + costs[first + n])
                for n, (target, _) in enumerate(state.arcs)
                if target != number
            ]
    return fst.with_arcs(expanded, states - fst.states)


def add_self_loops(fst: Fst, transitions: Transitions) -> Fst:
    """Give each state the self-loop of the transitions that enter it.

    Where those disagree, each loop gets a state of its own, and an epsilon arc leads on from there.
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
