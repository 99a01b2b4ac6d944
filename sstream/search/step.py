"""One frame of the beam search: choose the survivors, list their arcs, score them, and merge what meets.

Each of these is a flat loop without unpredictable branches, which prefetches what it will soon need.
Counters are unsigned, since Numba checks a signed index for wrapping around on every use.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import int64, kernel
from sstream.search.graph import RELAYS
from sstream.search.prefetch import prefetch
from sstream.search.tokens import FIRST_EPSILON_LINK, FIRST_LINK, FIRST_TOKEN, Memory

_FULL = -1
_MIN_ACTIVE = 200
_BEAM_MARGIN = np.float32(0.5)  # a beam that max_active has tightened is this much wider on the next frame
_BINS = 512
_AHEAD = 24  # how many turns of a loop ahead its data is prefetched
_USUAL_ARCS = 4
_STATE = np.uint32(RELAYS - 1)
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Limits(NamedTuple):
    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    acoustic_scale: np.float32


class Tables(NamedTuple):
    """The graph, and each state's newest token.

    Tokens draw serial numbers from `clock[0]`, so that those of earlier steps are stale without being erased.
    """

    first: np.ndarray
    arcs: np.ndarray
    serial_at: np.ndarray
    clock: np.ndarray


@kernel
def begin(tables: Tables, memory: Memory, limits: Limits) -> bool:
    """Build step 0, and tell whether there was room."""
    memory.tokens.state[0] = 0
    memory.tokens.cost[0] = 0
    tables.serial_at[0] = tables.clock[0]
    memory.marks[0], memory.scratch[0, 0] = 0, 0
    return _close_step(tables, memory, int64(0), int64(1), int64(0), int64(1), limits.beam, limits)


@kernel
def advance(tables: Tables, memory: Memory, step: int, loglikes: np.ndarray, limits: Limits) -> int:
    """Build the steps after `step` until the frames end or the memory is full. Returns the last one built."""
    marks, frame_costs = memory.marks, np.empty(loglikes.shape[1], np.float32)
    for t in range(step, len(loglikes)):
        first_token, end_token = marks[t, FIRST_TOKEN], marks[t + 1, FIRST_TOKEN]
        best, cutoff, beam = _choose_cutoff(memory.tokens.cost[first_token:end_token], limits)
        for pdf in range(len(frame_costs)):
            frame_costs[pdf] = -limits.acoustic_scale * loglikes[t, pdf] - best
        listed = _list_arcs(tables, memory, t, cutoff)
        if listed == _FULL:
            return t
        end_link, cutoff = _score_arcs(tables, memory, marks[t + 1, FIRST_LINK], listed, beam, frame_costs)
        end_token, queued = _merge(tables, memory, end_token, marks[t + 1, FIRST_LINK], end_link, cutoff)
        if not _close_step(tables, memory, t + 1, end_token, end_link, queued, cutoff, limits):
            return t
    return len(loglikes)


@kernel
def _choose_cutoff(costs: np.ndarray, limits: Limits) -> tuple[np.float32, np.float32, np.float32]:
    """The best cost, the highest that survives, and the beam for the next frame."""
    best, within_beam = np.float32(np.inf), 0
    for n in range(len(costs)):
        best = min(best, costs[n])
    if len(costs) <= min(_MIN_ACTIVE, limits.max_active):
        return best, np.float32(np.inf), np.float32(2 * limits.beam)
    for n in range(len(costs)):
        within_beam += costs[n] <= best + limits.beam
    if _MIN_ACTIVE <= within_beam <= limits.max_active:
        return best, best + limits.beam, limits.beam
    counts = np.zeros(_BINS + 1, np.int32)
    bins_per_cost = np.float32(_BINS / (2 * limits.beam))
    for n in range(len(costs)):
        counts[np.uint32(min((costs[n] - best) * bins_per_cost, np.float32(_BINS)))] += 1
    active = bins = 0
    while bins < _BINS and active < (limits.max_active if within_beam > limits.max_active else _MIN_ACTIVE):
        active += counts[bins]
        bins += 1
    width = np.float32(bins / bins_per_cost)
    return best, best + width, width + _BEAM_MARGIN


@kernel
def _list_arcs(tables: Tables, memory: Memory, step: int, cutoff: np.float32) -> int:
    """Write the survivors' emitting arcs to row 1 of the scratch and their tokens to row 2, and count them."""
    first, (states, costs), marks = tables.first, memory.tokens, memory.marks
    survivors, numbers, sources = memory.scratch[0], memory.scratch[1], memory.scratch[2]
    room = len(numbers) - max(marks[step + 1, FIRST_TOKEN], marks[step + 1, FIRST_LINK]) - _AHEAD
    if room < 0:
        return _FULL
    count = end = np.uint64(0)
    for token in range(np.uint64(marks[step, FIRST_TOKEN]), np.uint64(marks[step + 1, FIRST_TOKEN])):
        survivors[count] = token
        count += np.uint64(costs[token] <= cutoff)
    survivors[count : count + np.uint64(_AHEAD)] = 0
    for n in range(count):
        prefetch(first, _TWO * states[survivors[n + np.uint64(_AHEAD)]])
        token = survivors[n]
        low = first[_TWO * states[token] + _ONE]
        degree = np.uint64(first[_TWO * states[token] + _TWO] - low)
        if int64(end + degree) > room:
            return _FULL
        # Writing a fixed few and overwriting the excess is cheaper than guessing where the loop ends.
        for k in range(np.uint64(_USUAL_ARCS)):
            numbers[end + k], sources[end + k] = low + k, token
        for k in range(np.uint64(_USUAL_ARCS), degree):
            numbers[end + k], sources[end + k] = low + k, token
        end += degree
    return int64(end)


@kernel
def _score_arcs(
    tables: Tables, memory: Memory, first_link: int, listed: int, beam: np.float32, frame_costs: np.ndarray
) -> tuple[int, np.float32]:
    """Append a link for each listed arc within the beam so far. Until `_merge`, its target is a graph state."""
    arcs, token_cost, links = tables.arcs, memory.tokens.cost, memory.links
    numbers, sources = memory.scratch[1], memory.scratch[2]
    end, cutoff = np.uint64(first_link), np.float32(np.inf)
    for n in range(np.uint64(listed)):
        prefetch(arcs, numbers[n + np.uint64(_AHEAD)])
        number, source = numbers[n], sources[n]
        arc = arcs[number]
        cost = token_cost[source] + arc.cost + frame_costs[arc.pdf]
        links.source[end] = source
        links.target[end] = arc.target
        links.arc[end] = number
        links.cost[end] = cost
        end += np.uint64(cost < cutoff)
        cutoff = min(cutoff, cost + beam)
    return int64(end), cutoff


@kernel
def _merge(
    tables: Tables, memory: Memory, first_token: int, first_link: int, end_link: int, cutoff: np.float32
) -> tuple[int, int]:
    """Point the new links at tokens, one for each state, and queue those that have epsilon arcs in scratch row 0."""
    serial_at = tables.serial_at
    clock = np.uint32(tables.clock[0])
    queue = memory.scratch[0]
    states, costs = memory.tokens.state[first_token:], memory.tokens.cost[first_token:]
    targets, link_costs = memory.links.target, memory.links.cost
    costs[: end_link - first_link] = np.inf
    count, queued = np.uint32(0), np.uint64(0)
    for n in range(np.uint64(first_link), np.uint64(end_link)):
        prefetch(serial_at, targets[n + np.uint64(_AHEAD)] & _STATE)
        target, cost = targets[n], link_costs[n]
        if cost >= cutoff:
            targets[n] = 0
            continue
        state = target & _STATE
        token = min(np.uint32(serial_at[state] - clock), count)  # a stale serial wraps around to a huge number
        serial_at[state] = clock + token
        states[token] = state
        costs[token] = min(costs[token], cost)
        targets[n] = queue[queued] = first_token + token
        queued += np.uint64((token == count) & (target >= RELAYS))
        count = np.uint32(count + np.uint32(token == count))
    return first_token + int64(count), int64(queued)


@kernel
def _close_step(
    tables: Tables,
    memory: Memory,
    step: int,
    end_token: int,
    end_link: int,
    queued: int,
    cutoff: np.float32,
    limits: Limits,
) -> bool:
    """Follow epsilon arcs from the queued tokens, and record the step unless the memory ran out."""
    first, arcs, serial_at, clock = tables
    states, costs = memory.tokens
    links = memory.links
    queue = memory.scratch[0]
    marks = memory.marks
    first_token, marks[step, FIRST_EPSILON_LINK] = marks[step, FIRST_TOKEN], end_link
    for token in queue[:queued]:
        prefetch(arcs, first[_TWO * states[token]])
    done, room = 0, True
    while done < queued and room:
        source = queue[done]
        done += 1
        low, high = first[_TWO * states[source]], first[_TWO * states[source] + _ONE]
        room = max(end_link, end_token, queued) + int64(high - low) < len(queue)
        for number in range(low, high if room else low):
            arc = arcs[number]
            state, cost = arc.target & _STATE, costs[source] + arc.cost
            if cost >= cutoff:
                continue
            token = min(first_token + np.uint32(serial_at[state] - clock[0]), end_token)
            if token == end_token:
                serial_at[state] = clock[0] + token - first_token
                states[token] = state
                costs[token] = np.inf
                end_token += 1
            if cost < costs[token]:
                costs[token], queue[queued] = cost, token
                queued += arc.target >= RELAYS
            links.source[end_link], links.target[end_link] = source, token
            links.arc[end_link], links.cost[end_link] = number, cost
            end_link += cost <= costs[token] + limits.lattice_beam
    marks[step + 1, FIRST_TOKEN], marks[step + 1, FIRST_LINK] = end_token, end_link
    clock[0] += end_token - first_token
    if clock[0] >= RELAYS:
        serial_at[:], clock[0] = 0, 1
    return room
