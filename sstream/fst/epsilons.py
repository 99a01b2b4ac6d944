"""Remove the epsilon arcs that can go without making a graph much larger, since the search is slow to follow them."""

import numpy as np

from sstream.fst.fst import Fst
from sstream.ragged import group_offsets, ranges

_MAX_COPIES = 4
_ROUNDS = 3


def bypass_epsilons(fst: Fst) -> Fst:
    """Replace an epsilon arc by copies of the few arcs that leave its target. Unreachable states are not removed."""
    for _ in range(_ROUNDS):
        arcs = fst.arcs[np.argsort(fst.arcs["source"], kind="stable")]
        first, target = group_offsets(arcs["source"], fst.states), arcs["target"]
        has_output = np.bincount(arcs["source"][arcs["olabel"] > 0], minlength=fst.states) > 0
        has_self_loop = np.bincount(target[target == arcs["source"]], minlength=fst.states) > 0
        can_bypass = (np.diff(first) <= _MAX_COPIES) & np.isinf(fst.final) & ~has_self_loop
        chosen = (arcs["ilabel"] == 0) & can_bypass[target] & ~((arcs["olabel"] > 0) & has_output[target])
        counts = np.diff(first)[target[chosen]]
        before = np.repeat(arcs[chosen], counts)
        copies = arcs[ranges(first[target[chosen]], counts)]
        copies["source"] = before["source"]
        for column in "olabel", "cost":
            copies[column] += before[column]
        fst = fst.with_arcs([arcs[~chosen], copies])
    return fst
