"""Expand a graph whose arcs are phones into a graph whose arcs are HMM transitions."""

import numpy as np

from sstream.fst.fst import Fst, make_arcs
from sstream.hmm.hmm import Hmm
from sstream.hmm.self_loops import transition_costs


def expand_phones(fst: Fst, windows: np.ndarray, hmm: Hmm) -> Fst:
    """Replace each arc by the HMM of its phone in context, without self-loops. `windows` has one row per arc."""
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
