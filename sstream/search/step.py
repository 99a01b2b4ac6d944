"""One frame of the beam search: prune the tokens, list their arcs, score the arcs, and recombine paths by state.

Each stage is a flat loop without unpredictable branches, which prefetches the data that it will soon need. To avoid a
branch, a loop always writes the next entry, and keeps the entry by adding a boolean to its counter. Counters are
unsigned, since Numba checks a signed index for wrapping around on every use.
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
_BEAM_MARGIN = np.float32(0.5)  # Kaldi's beam_delta: added to the next frame's beam after histogram pruning
_BINS = 512
_AHEAD = 24  # how many iterations ahead a loop prefetches
_USUAL_ARCS = 4
_STATE_MASK = np.uint32(RELAYS - 1)
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Limits(NamedTuple):
    """The search settings, in the types that the kernels use."""

    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    acoustic_scale: np.float32


class Tables(NamedTuple):
    """The graph's arrays, and a map from each graph state to its newest token.

    Tokens get increasing serial numbers, and `next_serial[0]` is the first serial of the step being built. So
    `serial_of_state[state] - next_serial[0]` is the index of the state's token within that step. For a token of an
    earlier step the unsigned difference wraps around to a huge number, so the map need not be cleared between steps.
    """

    first: np.ndarray
    arcs: np.ndarray
    serial_of_state: np.ndarray
    next_serial: np.ndarray


@kernel
def begin(tables: Tables, memory: Memory, limits: Limits) -> bool:
    """Build step 0, the epsilon closure of the start state. Returns False if the memory is too small."""
    memory.tokens.state[0] = 0
    memory.tokens.cost[0] = 0
    tables.serial_of_state[0] = tables.next_serial[0]
    memory.offsets[0], memory.scratch[0, 0] = 0, 0
    return _finish_step(tables, memory, int64(0), int64(1), int64(0), int64(1), limits.beam, limits)


@kernel
def advance(tables: Tables, memory: Memory, step: int, loglikes: np.ndarray, limits: Limits) -> int:
    """Build the steps after `step` until the frames end or the memory is full. Returns the last step built."""
    offsets, frame_costs = memory.offsets, np.empty(loglikes.shape[1], np.float32)
    for t in range(step, len(loglikes)):
        first_token, end_token = offsets[t, FIRST_TOKEN], offsets[t + 1, FIRST_TOKEN]
        best, cutoff, beam = _choose_cutoff(memory.tokens.cost[first_token:end_token], limits)
        for pdf in range(len(frame_costs)):
            frame_costs[pdf] = -limits.acoustic_scale * loglikes[t, pdf] - best
        listed = _list_arcs(tables, memory, t, cutoff)
        if listed == _FULL:
            return t
        end_link, cutoff = _score_arcs(tables, memory, offsets[t + 1, FIRST_LINK], listed, beam, frame_costs)
        end_token, queued = _recombine(tables, memory, end_token, offsets[t + 1, FIRST_LINK], end_link, cutoff)
        if not _finish_step(tables, memory, t + 1, end_token, end_link, queued, cutoff, limits):
            return t
    return len(loglikes)


@kernel
def _choose_cutoff(costs: np.ndarray, limits: Limits) -> tuple[np.float32, np.float32, np.float32]:
    """Return the best cost, the highest cost that survives, and the next frame's beam, like Kaldi's GetCutoff.

    If the beam would keep too many or too few tokens, the cutoff is read from a histogram of the costs.
    """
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
    """List the emitting arcs of the tokens within `cutoff` in scratch row 1, and their source tokens in row 2.

    Returns the number of arcs, or _FULL if the memory is too small.
    """
    first, (states, costs), offsets = tables.first, memory.tokens, memory.offsets
    survivors, arc_ids, sources = memory.scratch[0], memory.scratch[1], memory.scratch[2]
    room = len(arc_ids) - max(offsets[step + 1, FIRST_TOKEN], offsets[step + 1, FIRST_LINK]) - _AHEAD
    if room < 0:
        return _FULL
    count = end = np.uint64(0)
    for token in range(np.uint64(offsets[step, FIRST_TOKEN]), np.uint64(offsets[step + 1, FIRST_TOKEN])):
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
        # Writing a fixed number of arcs, and overwriting the excess later, is cheaper than a mispredicted loop exit.
        for k in range(np.uint64(_USUAL_ARCS)):
            arc_ids[end + k], sources[end + k] = low + k, token
        for k in range(np.uint64(_USUAL_ARCS), degree):
            arc_ids[end + k], sources[end + k] = low + k, token
        end += degree
    return int64(end)


@kernel
def _score_arcs(
    tables: Tables, memory: Memory, first_link: int, listed: int, beam: np.float32, frame_costs: np.ndarray
) -> tuple[int, np.float32]:
    """Append a link for each listed arc that is within `beam` of the best link so far.

    Returns the end of the links and the final cutoff. Until `_recombine` runs, a link's target is a graph state.
    """
    arcs, token_cost, links = tables.arcs, memory.tokens.cost, memory.links
    arc_ids, sources = memory.scratch[1], memory.scratch[2]
    end, cutoff = np.uint64(first_link), np.float32(np.inf)
    for n in range(np.uint64(listed)):
        prefetch(arcs, arc_ids[n + np.uint64(_AHEAD)])
        arc_id, source = arc_ids[n], sources[n]
        arc = arcs[arc_id]
        cost = token_cost[source] + arc.cost + frame_costs[arc.pdf]
        links.source[end] = source
        links.target[end] = arc.target
        links.arc[end] = arc_id
        links.cost[end] = cost
        end += np.uint64(cost < cutoff)
        cutoff = min(cutoff, cost + beam)
    return int64(end), cutoff


@kernel
def _recombine(
    tables: Tables, memory: Memory, first_token: int, first_link: int, end_link: int, cutoff: np.float32
) -> tuple[int, int]:
    """Create one token for each state that the new links reach, and point the links at these tokens.

    Tokens whose states have epsilon arcs are queued in scratch row 0. Returns the end of the tokens and the length of
    the queue.
    """
    serial_of_state = tables.serial_of_state
    next_serial = np.uint32(tables.next_serial[0])
    queue = memory.scratch[0]
    states, costs = memory.tokens.state[first_token:], memory.tokens.cost[first_token:]
    targets, link_costs = memory.links.target, memory.links.cost
    costs[: end_link - first_link] = np.inf
    count, queued = np.uint32(0), np.uint64(0)
    for n in range(np.uint64(first_link), np.uint64(end_link)):
        prefetch(serial_of_state, targets[n + np.uint64(_AHEAD)] & _STATE_MASK)
        target, cost = targets[n], link_costs[n]
        if cost >= cutoff:
            targets[n] = 0
            continue
        state = target & _STATE_MASK
        token = min(np.uint32(serial_of_state[state] - next_serial), count)  # A stale serial wraps around.
        serial_of_state[state] = next_serial + token
        states[token] = state
        costs[token] = min(costs[token], cost)
        targets[n] = queue[queued] = first_token + token
        queued += np.uint64((token == count) & (target >= RELAYS))
        count = np.uint32(count + np.uint32(token == count))
    return first_token + int64(count), int64(queued)


@kernel
def _finish_step(
    tables: Tables,
    memory: Memory,
    step: int,
    end_token: int,
    end_link: int,
    queued: int,
    cutoff: np.float32,
    limits: Limits,
) -> bool:
    """Follow epsilon arcs from the queued tokens, like Kaldi's ProcessNonemitting, and record where the step ends.

    Returns False if the memory ran out.
    """
    first, arcs, serial_of_state, next_serial = tables
    states, costs = memory.tokens
    links, queue, offsets = memory.links, memory.scratch[0], memory.offsets
    first_token, offsets[step, FIRST_EPSILON_LINK] = offsets[step, FIRST_TOKEN], end_link
    for token in queue[:queued]:
        prefetch(arcs, first[_TWO * states[token]])
    done, room = 0, True
    while done < queued and room:
        source = queue[done]
        done += 1
        low, high = first[_TWO * states[source]], first[_TWO * states[source] + _ONE]
        room = max(end_link, end_token, queued) + int64(high - low) < len(queue)
        for arc_id in range(low, high if room else low):
            arc = arcs[arc_id]
            state, cost = arc.target & _STATE_MASK, costs[source] + arc.cost
            if cost >= cutoff:
                continue
            token = min(first_token + np.uint32(serial_of_state[state] - next_serial[0]), end_token)
            if token == end_token:
                serial_of_state[state] = next_serial[0] + token - first_token
                states[token] = state
                costs[token] = np.inf
                end_token += 1
            if cost < costs[token]:
                costs[token], queue[queued] = cost, token
                queued += arc.target >= RELAYS
            links.source[end_link], links.target[end_link] = source, token
            links.arc[end_link], links.cost[end_link] = arc_id, cost
            end_link += cost <= costs[token] + limits.lattice_beam
    offsets[step + 1, FIRST_TOKEN], offsets[step + 1, FIRST_LINK] = end_token, end_link
    next_serial[0] += end_token - first_token
    if next_serial[0] >= RELAYS:
        serial_of_state[:], next_serial[0] = 0, 1
    return room
