"""Convert a word lattice to a lattice of timed phones, composed with the phone LM of LF-MMI's denominator.

The result does not depend on the tree or topology that made the word lattice, so the lattices of any recogniser can
serve as supervision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.hmm.phone_lm import PhoneLm
from sstream.kernel import int64, kernel
from sstream.lattice.lattice import Lattice, Scales, order_arcs, skeleton
from sstream.lattice.posteriors import forward_backward

PHONE = np.dtype(
    [
        *((name, "i4") for name in ("source", "target", "first_pdf", "loop_pdf", "first_label", "end_label")),
        *((name, "f4") for name in ("graph_cost", "lm_cost", "entry_cost", "half_entry_cost")),
    ],
    align=True,
)


class PhoneLattice(NamedTuple):
    """A lattice with one phone per arc.

    `phones` holds the arcs as `PHONE` records, sorted by source state. `times`, `alpha` and `beta` hold each state's
    frame and its forward and backward score. `acoustics` is the cumulative sum of the original frames' scaled acoustic
    costs, and an arc covers the range from `first_label` up to `end_label` in it.

    A word's `graph_cost` is on its first phone, and `lm_cost` comes from the denominator's phone LM. `entry_cost` is
    the cost of starting a chunk just before the phone, and `half_entry_cost` is the cost of starting inside the phone.
    """

    phones: np.ndarray
    times: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    acoustics: np.ndarray

    def stretched(self, frames: int) -> PhoneLattice:
        """Return the lattice with its final phones extended to end at frame `frames`."""
        return self._replace(times=np.append(self.times[:-1], frames))


def phone_lattice(
    lattice: Lattice,
    costs: np.ndarray,
    scales: Scales,
    started_phone: np.ndarray,
    lm: PhoneLm,
    pace: float,
    frames: int,
) -> PhoneLattice | None:
    """Convert a word-aligned lattice, or return None if the phone LM allows none of its paths.

    `costs` has the acoustic cost of each of the lattice's labels. `started_phone` maps a label to the phone of `lm`
    that the label starts, or to -1. Times are multiplied by `pace`, and the result ends at frame `frames`.
    """
    graph_costs = lattice.costs(scales._replace(acoustic=0))
    entries = -np.log(np.maximum(lm.initial, 1e-30))
    first_arc, state_frames = lattice.first_arc(), lattice.state_frames()
    phones, times = _compose_with_lm(first_arc, lattice, state_frames, graph_costs, started_phone, lm, entries)
    order, source, target = order_arcs(phones["source"], phones["target"], end=1)
    if not len(order):
        return None
    phones, state_times = phones[order], np.zeros(target.max() + 1)
    state_times[target] = times[phones["target"]]
    phones["source"], phones["target"] = source, target
    acoustics = np.append(0, np.cumsum(costs, dtype=np.float64)) * scales.acoustic
    total_costs = phones["graph_cost"] + acoustics[phones["end_label"]] - acoustics[phones["first_label"]]
    alpha, beta = forward_backward(skeleton(source, target, order, total_costs), total_costs)
    times = _give_each_phone_a_frame(source, target, np.rint(state_times * pace).astype(np.int64), frames)
    return PhoneLattice(phones, times, alpha, beta, acoustics)


@kernel
def _compose_with_lm(
    first_arc: np.ndarray,
    lattice: Lattice,
    frames: np.ndarray,
    graph_costs: np.ndarray,
    started_phone: np.ndarray,
    lm: PhoneLm,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the phone arcs, whose paths run from state 0 to state 1, and the frame of each state.

    Between words, a state is a pair of a lattice state and a phone LM state.
    """
    last, labels = len(frames) - 1, lattice.labels
    pairs, known, times = [(0, 0, 0)], {-1: 1}, [0, frames[last]]
    phones, count, done = np.empty(4 * len(graph_costs), PHONE), 0, 0
    while done < len(pairs):
        state, start_history, start = pairs[done]
        done += 1
        for arc in range(first_arc[state], first_arc[state + 1]):
            at = lattice.first_label[arc]
            end = lattice.first_label[arc + 1]
            history = start_history
            source = start
            while at < end and lm.target[history, started_phone[labels[at]]] >= 0:
                if count == len(phones):
                    phones = np.concatenate((phones, phones))
                phone = phones[count]
                base = started_phone[labels[at]]
                following = int64(lm.target[history, base])
                phone.first_pdf, phone.loop_pdf = lm.first_pdf[history, base], lm.loop_pdf[following]
                phone.lm_cost = lm.cost[history, base]
                phone.entry_cost = entries[history]
                phone.half_entry_cost = entries[following]
                phone.graph_cost, phone.first_label = graph_costs[arc] if source == start else 0, at
                at += 1
                while at < end and started_phone[labels[at]] < 0:
                    at += 1
                target = len(times)
                if at == end:
                    key = -1 if lattice.target[arc] == last else lattice.target[arc] * len(entries) + following
                    target = known.setdefault(key, target)
                    if target == len(times):
                        pairs.append((int64(lattice.target[arc]), following, target))
                if target == len(times):
                    times.append(frames[state] + at - lattice.first_label[arc])
                phone.source, phone.target, phone.end_label = source, target, at
                source, history, count = target, following, count + 1
    return phones[:count], np.array(times)


@kernel
def _give_each_phone_a_frame(source: np.ndarray, target: np.ndarray, times: np.ndarray, frames: int) -> np.ndarray:
    """Shift the states' times so that every phone lasts at least one frame, if there are enough frames."""
    for arc in range(len(source)):
        times[target[arc]] = max(times[target[arc]], times[source[arc]] + 1)
    times[-1] = frames
    for arc in range(len(source) - 1, -1, -1):
        times[source[arc]] = max(min(times[source[arc]], times[target[arc]] - 1), 0)
    return times
