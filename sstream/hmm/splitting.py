"""Cut the LF-MMI numerator of one chunk from a phone lattice (Manohar, Hadian, Povey and Khudanpur, 2018).

Each boundary between phones may move by up to `tolerance` frames, as long as every phone keeps at least one frame. A
path of the lattice and a choice of moves is exactly one path of the numerator, so no path is counted twice.

Naive splitting moves boundaries in the whole utterance, and then starts and ends the chunk anywhere at no cost. Smart
splitting cuts first. Each path then starts with the forward cost of what came before it and ends with the backward cost
of what follows, which keeps the posteriors of the whole lattice. Boundaries move only within the chunk, and a phone
that began before the chunk may shrink to no frames.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sstream.hmm.phone_lattice import PhoneLattice
from sstream.kernel import inner_kernel, kernel

START, END = 0, 1
HALF = -1  # the `first_pdf` of a phone that began before the chunk

TIMED = np.dtype(
    [*((name, "i4") for name in ("source", "target", "start", "end", "first_pdf", "loop_pdf")), ("cost", "f4")],
    align=True,
)

_FRAME_COST = math.log(2)  # in the denominator, a phone continues or ends with equal probability


class Numerator(NamedTuple):
    """The numerator graph of a chunk. Its paths run from state `START` to state `END`.

    `phones` holds the arcs as `TIMED` records, each a phone from frame `start` up to frame `end` of the chunk. All arcs
    into a state come before the arcs out of that state.
    """

    phones: np.ndarray
    states: int
    span: tuple[int, int]
    """The first and end frame of the part of the chunk that lies inside the utterance."""


def split(lattice: PhoneLattice, first: int, end: int, tolerance: int, lm_scale: float, smart: bool) -> Numerator:
    """Return the numerator for the frames from `first` up to `end`, clipped to the utterance.

    The lattice's costs are weighted by `lm_scale`, and the costs of the denominator's phone LM by 1 - `lm_scale`.
    """
    low, high = max(first, 0), min(end, int(lattice.times[-1]))
    earliest, latest = _allowed_times(lattice.phones, lattice.times, low, high, tolerance, smart)
    return Numerator(
        *_split(lattice, earliest, latest, first, low, high, 2 * tolerance + 1, float(lm_scale), smart),
        (low - first, high - first),
    )


@kernel
def _allowed_times(
    phones: np.ndarray, times: np.ndarray, low: int, high: int, tolerance: int, smart: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the earliest and the latest frame to which each state may move.

    Naive splitting allows only the times at which a path through the whole utterance can be in the state.
    """
    earliest, latest = times.copy(), times.copy()
    if smart:
        for state in range(len(times)):
            if low < times[state] < high:
                earliest[state] = max(times[state] - tolerance, low)
                latest[state] = min(times[state] + tolerance, high - 1)
        return earliest, latest
    for number in range(len(phones)):
        source, target = phones[number].source, phones[number].target
        earliest[target] = min(earliest[target], max(earliest[source] + 1, times[target] - tolerance))
    earliest[-1] = times[-1]
    for number in range(len(phones) - 1, -1, -1):
        source, target = phones[number].source, phones[number].target
        latest[source] = max(latest[source], min(latest[target] - 1, times[source] + tolerance))
    latest[0] = 0
    return earliest, latest


@kernel
def _split(
    lattice: PhoneLattice,
    earliest: np.ndarray,
    latest: np.ndarray,
    first: int,
    low: int,
    high: int,
    width: int,
    lm_scale: float,
    smart: bool,
) -> tuple[np.ndarray, int]:
    """Return an arc for each allowed start and end time of each phone in the chunk, and the number of states.

    The chunk covers the utterance's frames from `low` up to `high`. All times before the chunk count as the single time
    `low - 1`, and all times from its end on count as `high`.
    """
    phones, times, alpha, beta, acoustics = lattice
    inside = [n for n in range(len(phones)) if earliest[phones[n].source] < high and latest[phones[n].target] > low]
    timed = np.empty(len(inside) * width * width, TIMED)
    first_state = np.full(len(times), -1)
    count = 0
    states = 2
    for number in inside:
        phone = phones[number]
        source, target = phone.source, phone.target
        for state in source, target:
            if first_state[state] < 0:
                first_state[state], states = states, states + latest[state] - earliest[state] + 1
        length, at_end = times[target] - times[source], acoustics[phone.end_label]
        for start in range(max(earliest[source], low - 1), min(max(latest[source], low - 1), high - 1) + 1):
            began_earlier = start < low
            is_first = start < low or (start == low and (not smart or times[source] <= low))
            first_stop = min(max(earliest[target], start + 1, low if smart else low + 1), high)
            for stop in range(first_stop, min(latest[target], high) + 1):
                cost = 0.0 if began_earlier and not smart else np.float64(phone.graph_cost)
                lm_cost = phone.half_entry_cost if began_earlier else phone.lm_cost + is_first * phone.entry_cost
                if smart and is_first:
                    cost += _acoustics_at(acoustics, phone, low - times[source], length) - acoustics[phone.first_label]
                    cost -= alpha[source] - alpha[-1]
                if smart and stop == high:
                    cost += at_end - _acoustics_at(acoustics, phone, high - times[source], length) - beta[target]
                out = timed[count]
                out.source = START if is_first else first_state[source] + start - earliest[source]
                out.target = END if stop == high else first_state[target] + stop - earliest[target]
                out.start, out.end = max(start, low) - first, stop - first
                out.first_pdf, out.loop_pdf = HALF if began_earlier else phone.first_pdf, phone.loop_pdf
                out.cost = lm_scale * cost + (1 - lm_scale) * lm_cost + _FRAME_COST * (out.end - out.start)
                count += 1
    return timed[:count], states


@inner_kernel
def _acoustics_at(acoustics: np.ndarray, phone: np.void, frames: int, length: int) -> float:
    """Return the cumulative acoustic cost at `frames` frames into a phone that lasts `length` frames."""
    return acoustics[phone["first_label"] + (phone["end_label"] - phone["first_label"]) * frames // max(length, 1)]
