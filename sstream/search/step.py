"""One frame of the beam search: choose the survivors, follow their arcs, and merge what meets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import kernel
from sstream.search.tokens import FIRST_EPSILON_LINK, FIRST_LINK, FIRST_TOKEN, Memory

FULL = -1
NO_TOKEN = np.uint32(2**32 - 1)

_MIN_ACTIVE = 200
_BEAM_MARGIN = np.float32(0.5)  # a beam that max_active has tightened is this much wider on the next frame
_BINS = 512


class Limits(NamedTuple):
    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    acoustic_scale: np.float32


class Tables(NamedTuple):
    """The graph, and `token_at`: each state's token in the step being built, else NO_TOKEN."""

    first: np.ndarray
    arcs: np.ndarray
    token_at: np.ndarray


@kernel
def begin(tables: Tables, memory: Memory, start: int, limits: Limits) -> bool:
    """Build step 0, and tell whether there was room."""
    memory.tokens[0].state, memory.tokens[0].cost, tables.token_at[start] = start, 0, 0
    memory.marks[0] = 0
    queue = np.zeros(len(memory.links), np.uint32)
    return _close_step(tables, memory, 0, 1, 0, queue, 1, limits.beam, limits)


@kernel
def advance(tables: Tables, memory: Memory, step: int, loglikes: np.ndarray, limits: Limits) -> int:
    """Build the steps after `step` until the frames end or the memory is full. Returns the last one built."""
    tokens, links, marks = memory
    queue = np.empty(len(links), np.uint32)
    frame_costs = np.empty(loglikes.shape[1], np.float32)
    for t in range(step, len(loglikes)):
        first_token, end_token, first_link = (
            marks[t, FIRST_TOKEN],
            marks[t + 1, FIRST_TOKEN],
            marks[t + 1, FIRST_LINK],
        )
        if first_token == end_token:
            marks[t + 2, FIRST_TOKEN], marks[t + 1, FIRST_EPSILON_LINK] = end_token, first_link
            marks[t + 2, FIRST_LINK] = first_link
            continue
        best, cutoff, beam = _choose_cutoff(tokens[first_token:end_token], limits)
        for pdf in range(len(frame_costs)):
            frame_costs[pdf] = -limits.acoustic_scale * loglikes[t, pdf] - tokens[first_token + best].cost
        end_link, next_cutoff = _follow_arcs(tables, memory, t, first_token + best, cutoff, beam, frame_costs, queue)
        if end_link == FULL or end_token + end_link - first_link > len(tokens):
            return t
        end_token, end_link, queued = _merge(tables, memory, end_token, first_link, end_link, next_cutoff, queue)
        if not _close_step(tables, memory, t + 1, end_token, end_link, queue, queued, next_cutoff, limits):
            return t
    return len(loglikes)


@kernel
def _choose_cutoff(tokens: np.ndarray, limits: Limits) -> tuple[int, np.float32, np.float32]:
    """The best token, the highest cost that survives, and the beam for the next frame."""
    best, best_cost = 0, tokens[0].cost
    for n in range(len(tokens)):
        if tokens[n].cost < best_cost:
            best, best_cost = n, tokens[n].cost
    if len(tokens) <= min(_MIN_ACTIVE, limits.max_active):
        return best, np.float32(np.inf), 2 * limits.beam
    counts = np.zeros(_BINS + 1, np.int32)
    bin_width = np.float32(2 * limits.beam / _BINS)
    for n in range(len(tokens)):
        counts[np.uint32(min((tokens[n].cost - best_cost) / bin_width, np.float32(_BINS)))] += 1
    active, bins = 0, 0
    while bins < _BINS and active < limits.max_active and (bins < _BINS // 2 or active < _MIN_ACTIVE):
        active += counts[bins]
        bins += 1
    width = np.float32(bins * bin_width)
    return best, best_cost + width, width if bins == _BINS // 2 else width + _BEAM_MARGIN


@kernel
def _follow_arcs(
    tables: Tables,
    memory: Memory,
    step: int,
    best: int,
    cutoff: np.float32,
    beam: np.float32,
    frame_costs: np.ndarray,
    survivors: np.ndarray,
) -> tuple[int, np.float32]:
    """Append a link for each emitting arc within the beam. Until `_merge`, its target is a graph state."""
    first, arcs, _ = tables
    tokens, links, marks = memory
    survivors[0], count = best, np.uint64(1)
    for token in range(np.uint64(marks[step, FIRST_TOKEN]), np.uint64(marks[step + 1, FIRST_TOKEN])):
        survivors[count] = token
        count += np.uint64((tokens[token].cost <= cutoff) & (token != best))
    end, limit = np.uint64(marks[step + 1, FIRST_LINK]), np.float32(np.inf)
    for token in survivors[:count]:
        at, base = np.uint64(2) * tokens[token].state, tokens[token].cost
        low, high = first[at + np.uint64(1)], first[at + np.uint64(2)]
        if end + high - low >= len(links):
            return FULL, limit
        for number in range(low, high):
            arc, link = arcs[number], links[end]
            cost = base + arc.cost + frame_costs[arc.pdf]
            link.source, link.target, link.arc, link.cost = token, arc.target, number, cost
            end += np.uint64(cost < limit)
            if cost + beam < limit:
                limit = cost + beam
    return np.int64(end), limit


@kernel
def _merge(
    tables: Tables,
    memory: Memory,
    end_token: int,
    first_link: int,
    end_link: int,
    cutoff: np.float32,
    queue: np.ndarray,
) -> tuple[int, int, int]:
    """Point the new links at tokens, one for each state, and queue those that have epsilon arcs."""
    _, arcs, token_at = tables
    tokens, links, _ = memory
    fresh, kept, queued = np.uint32(end_token), np.uint64(first_link), np.uint64(0)
    for n in range(np.uint64(first_link), np.uint64(end_link)):
        link = links[n]
        if link.cost >= cutoff:
            continue
        state = link.target
        tokens[fresh].state, tokens[fresh].cost = state, np.inf
        token = min(token_at[state], fresh)
        is_new = token == fresh
        token_at[state] = link.target = queue[queued] = token
        tokens[token].cost = min(tokens[token].cost, link.cost)
        queued += np.uint64(is_new & (arcs[link.arc].relays > 0))
        fresh = np.uint32(fresh + np.uint32(is_new))
        links[kept] = link
        kept += np.uint64(1)
    return np.int64(fresh), np.int64(kept), np.int64(queued)


@kernel
def _close_step(
    tables: Tables,
    memory: Memory,
    step: int,
    end_token: int,
    end_link: int,
    queue: np.ndarray,
    queued: int,
    cutoff: np.float32,
    limits: Limits,
) -> bool:
    """Follow epsilon arcs from the queued tokens, and record the step unless the memory ran out."""
    first, arcs, token_at = tables
    tokens, links, marks = memory
    marks[step, FIRST_EPSILON_LINK] = end_link
    done, room = 0, True
    while done < queued and room:
        source = queue[done]
        done += 1
        low, high = first[2 * tokens[source].state], first[2 * tokens[source].state + 1]
        room = max(end_link, end_token, queued) + high - low < len(links)
        for number in range(low, high if room else low):
            arc = arcs[number]
            cost = tokens[source].cost + arc.cost
            if cost >= cutoff:
                continue
            token = token_at[arc.target]
            if token == NO_TOKEN:
                token = token_at[arc.target] = np.uint32(end_token)
                tokens[token].state, tokens[token].cost = arc.target, np.inf
                end_token += 1
            if cost < tokens[token].cost:
                tokens[token].cost, queue[queued] = cost, token
                queued += arc.relays
            link = links[end_link]
            link.source, link.target, link.arc, link.cost = source, token, number, cost
            end_link += cost <= tokens[token].cost + limits.lattice_beam
    for n in range(marks[step, FIRST_TOKEN], end_token):
        token_at[tokens[n].state] = NO_TOKEN
    marks[step + 1, FIRST_TOKEN], marks[step + 1, FIRST_LINK] = end_token, end_link
    return room
