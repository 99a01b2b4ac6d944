"""Regroup a lattice's frames so that each arc is one word or one silence.

In a decoding graph a word's label stands wherever optimisation left it, often before the word's first frame.
So words wait in a queue along each path, and each one is handed to the next stretch of frames that is a word.
A cut is a state at which a word or silence can start, together with its queue. From each cut, a Viterbi pass
finds the best way to each of the next cuts, and these ways are the new arcs.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from sstream.kernel import int64, kernel
from sstream.lattice.lattice import Lattice, Scales, assemble, skeleton
from sstream.lattice.minimize import merge_equal_futures
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.ragged import offsets

_END = 1  # the last cut

# The low two bits of a way's `history`; the rest is a hash of its phones, if those are told apart.
_NOT_BEGUN, _IN_SILENCE, _IN_WORD = range(3)
_HASH_FACTOR = 0x2545F4914F6CDD1D

# The best known way from the current cut to a state. `previous` and `arc` lead back; `rival` ends in the same state.
_WAY = np.dtype(
    [("queue", "i4"), ("previous", "i4"), ("arc", "i4"), ("rival", "i4"), ("history", "i8"), ("cost", "f8")]
)
_SEGMENT = np.dtype(
    [("source", "i4"), ("target", "i4"), ("word", "i4"), ("step", "i4"), ("history", "i8"), ("cost", "f8")]
)
_STEP = np.dtype([("previous", "i4"), ("arc", "i4")])
_MAX_STEPS = 1 << 26


class Boundaries(NamedTuple):
    """By transition label: whether a word or a silence starts with it, and the phone that does (else 0)."""

    starts_word: np.ndarray
    starts_silence: np.ndarray
    started_phone: np.ndarray


class Segments(NamedTuple):
    """Words and silences between cuts. Most will not survive, so their frames are left as a trail of `steps`."""

    found: np.ndarray
    steps: np.ndarray
    frames: Lattice

    def outline(self) -> Lattice | None:
        """A skeleton whose tags are the segments' numbers."""
        found = self.found
        return assemble(skeleton(found["source"], found["target"], np.arange(len(found)), found["cost"]), _END)

    def symbols(self, by_phones: bool) -> np.ndarray:
        """Segments with the same symbol say the same, and 0 says nothing."""
        word = self.found["word"].astype(np.int64)
        return (self.found["history"] * _HASH_FACTOR + 2 * word) | 1 if by_phones else word

    def fill_in(self, outline: Lattice) -> Lattice:
        chosen, frames = self.found[outline.word], self.frames
        first, arcs = _trace(self.steps, chosen["step"].copy())
        pieces = frames.take(arcs, arcs, arcs)
        graph_cost, acoustic_cost = (
            np.add.reduceat(costs, first[:-1], dtype=np.float64).astype(np.float32)
            for costs in (pieces.graph_cost, pieces.acoustic_cost)
        )
        return Lattice(
            outline.source,
            outline.target,
            chosen["word"].copy(),
            graph_cost,
            acoustic_cost,
            pieces.first_label[first],
            pieces.labels,
        )


class _Trellis(NamedTuple):
    """A lattice with at most one frame an arc. `opens` is _IN_WORD or _IN_SILENCE where one starts, else 0."""

    first_arc: np.ndarray
    target: np.ndarray
    word: np.ndarray
    opens: np.ndarray
    phone: np.ndarray
    cost: np.ndarray
    forward: np.ndarray
    backward: np.ndarray


def cut_into_words(
    lattice: Lattice, boundaries: Boundaries, scales: Scales, beam: float, by_phones: bool, max_arcs: int
) -> Segments | None:
    """The words and silences on paths within `beam` of the best, or None if there are more than `max_arcs`."""
    lattice = _split_frames(lattice)
    label = np.zeros(lattice.arcs, np.int32)
    label[lattice.arc_frames > 0] = lattice.labels
    opens = (_IN_WORD * boundaries.starts_word[label] + _IN_SILENCE * boundaries.starts_silence[label]).astype(np.int8)
    costs = lattice.costs(scales._replace(word_penalty=0))
    phone = (boundaries.started_phone[label] * by_phones).astype(np.int32)
    trellis = _Trellis(
        lattice.first_arc(), lattice.target, lattice.word, opens, phone, costs, *best_costs(lattice, costs)
    )
    found, steps, fits = _find_segments(trellis, trellis.backward[0] + beam + ROUNDING, max_arcs)
    return Segments(found, steps, lattice) if fits else None


def _split_frames(lattice: Lattice) -> Lattice:
    """One arc for each frame. An arc's word and costs go to its first frame, and equal endings are shared."""
    pieces = np.maximum(lattice.arc_frames, 1)
    if (pieces == 1).all():
        return lattice
    first_piece = offsets(pieces)
    heads, tails = first_piece[:-1], first_piece[1:] - 1
    # Each state is followed by the inner states of its arcs, which keeps the numbering topological.
    inner_before = offsets(pieces - 1)
    state = np.arange(lattice.states) + inner_before[lattice.first_arc()[:-1]]
    source = np.arange(first_piece[-1]) + np.repeat(lattice.source - np.arange(lattice.arcs), pieces)
    target = source + 1
    source[heads], target[tails] = state[lattice.source], state[lattice.target]

    def on_heads(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(source), values.dtype)
        spread[heads] = values
        return spread

    columns = map(on_heads, (lattice.word, lattice.graph_cost, lattice.acoustic_cost))
    word, graph_cost, acoustic_cost = columns
    first_label = offsets(np.repeat(lattice.arc_frames > 0, pieces))
    order = np.argsort(source, kind="stable")
    loose = Lattice(source, target, word, graph_cost, acoustic_cost, first_label, lattice.labels)
    identities = np.zeros(len(source), np.int64)
    identities[np.diff(first_label) > 0] = lattice.labels
    unique = np.union1d(heads, tails[lattice.target == lattice.states - 1])  # final weights stay apart
    identities[unique] = identities.max() + 1 + np.arange(len(unique))
    return merge_equal_futures(loose.take(order, source[order], target[order]), identities[order])


@kernel
def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    """`array`, or a longer copy of it if it has fewer than `size` entries."""
    if size <= len(array):
        return array
    longer = np.empty(2 * size, array.dtype)
    for n in range(len(array)):
        longer[n] = array[n]
    return longer


@kernel
def _enqueue(queue: int, word: int, queues: list[tuple[int, int]], known: dict[int, int]) -> int:
    """The queue with `word` appended. `queues[q]` is (first word, the queue without it), and queue 0 is empty."""
    if (queue << 32) + word in known:
        return known[(queue << 32) + word]
    suffixes = [queue]
    while suffixes[-1]:
        suffixes.append(queues[suffixes[-1]][1])
    longer = 0
    while suffixes:
        suffix = suffixes.pop()
        if (suffix << 32) + word not in known:
            known[(suffix << 32) + word] = len(queues)
            queues.append((queues[suffix][0] if suffix else word, longer))
        longer = known[(suffix << 32) + word]
    return longer


@kernel
def _find_segments(trellis: _Trellis, max_cost: float, max_arcs: int) -> tuple[np.ndarray, np.ndarray, bool]:
    last = len(trellis.forward) - 1
    cuts, cut_ids = [(0, 0), (last, 0)], {last << 32: _END}
    queues, known_queues = [(0, 0)], {0: 0}
    ways, newest_way = np.empty(256, _WAY), np.full(last + 1, -1, np.int32)
    segments, steps = np.empty(1024, _SEGMENT), np.empty(1 << 16, _STEP)
    cut = segment_count = step_count = 0
    while cut < len(cuts) and segment_count <= max_arcs and step_count <= _MAX_STEPS:
        ways, way_count, endings = _explore(trellis, cuts[cut], max_cost, ways, newest_way, queues, known_queues)
        segments, steps = _with_room(segments, segment_count + len(endings)), _with_room(steps, step_count + way_count)
        for number in range(way_count):
            step, way = steps[step_count + number], ways[number]
            step.previous, step.arc = step_count + way.previous if number else -1, way.arc
        for number, state, word, queue in endings:
            following = cut_ids.setdefault((state << 32) + queue, len(cuts))
            if following == len(cuts):
                cuts.append((state, queue))
            segment, way = segments[segment_count], ways[number]
            segment.source, segment.target, segment.word, segment.step = cut, following, word, step_count + number
            segment.history, segment.cost = way.history, way.cost - ways[0].cost
            segment_count += 1
        cut, step_count = cut + 1, step_count + way_count
    return segments[:segment_count], steps[:step_count], cut == len(cuts) and segment_count <= max_arcs


@kernel
def _explore(
    trellis: _Trellis,
    cut: tuple[int, int],
    max_cost: float,
    ways: np.ndarray,
    newest_way: np.ndarray,
    queues: list[tuple[int, int]],
    known_queues: dict[int, int],
) -> tuple[np.ndarray, int, list[tuple[int, int, int, int]]]:
    """The ways from a cut, their count, and those that end a stretch: (way, state, its word, the queue left)."""
    first_arc, target, word, opens, phone, cost, forward, backward = trellis
    origin, start = cut[0], ways[0]
    start.queue, start.previous, start.rival, start.history, start.cost = (cut[1], -1, -1, _NOT_BEGUN, forward[origin])
    newest_way[origin], way_count, frontier = 0, 1, [origin]
    endings = [(0, 0, 0, 0) for _ in range(0)]
    while frontier:
        state = heapq.heappop(frontier)
        number, newest_way[state] = int64(newest_way[state]), -1
        while number >= 0:
            queue, history, so_far = int64(ways[number].queue), ways[number].history, ways[number].cost
            if history and state == len(forward) - 1:
                endings.append((number, state, _hand_over(history, queue, queues, 0)[0], 0))
            if way_count + first_arc[state + 1] - first_arc[state] > len(ways):
                ways = _with_room(ways, way_count + first_arc[state + 1] - first_arc[state])
            for arc in range(first_arc[state], first_arc[state + 1]):
                if so_far + cost[arc] + backward[target[arc]] > max_cost or (queue < 0 and word[arc] != -queue):
                    continue
                if history and opens[arc]:
                    ending = (number, state, *_hand_over(history, queue, queues, int64(word[arc])))
                    if len(endings) == 0 or endings[-1] != ending:
                        endings.append(ending)
                elif history or opens[arc] or origin == 0:
                    following, longer = int64(target[arc]), max(queue, 0)
                    if word[arc] and queue >= 0:
                        longer = _enqueue(queue, int64(word[arc]), queues, known_queues)
                    if newest_way[following] < 0:
                        heapq.heappush(frontier, following)
                    way = ways[way_count]
                    way.queue, way.history = longer, _extend_history(history | opens[arc], phone[arc])
                    way.previous, way.arc, way.cost = number, arc, so_far + cost[arc]
                    way_count += _offer(ways, way_count, newest_way, following)
            number = int64(ways[number].rival)
    return ways, way_count, endings


@kernel
def _hand_over(history: int, queue: int, queues: list[tuple[int, int]], next_word: int) -> tuple[int, int]:
    """The word of a stretch that ends here, and the queue that is left.

    Without right context, a graph can name a word as late as the arc after it. The queue -w records that loan.
    """
    if history & 3 != _IN_WORD:
        return 0, queue
    return queues[queue] if queue else (next_word, -next_word)


@kernel
def _extend_history(history: int, phone: int) -> int:
    return ((history >> 2) + phone) * _HASH_FACTOR << 2 | history & 3 if phone else history


@kernel
def _offer(ways: np.ndarray, number: int, newest_way: np.ndarray, state: int) -> bool:
    """Let a way into `state` compete with the one that has its queue and history. True if there is none."""
    way, rival = ways[number], newest_way[state]
    while rival >= 0:
        other = ways[rival]
        if other.queue == way.queue and other.history == way.history:
            if way.cost < other.cost:
                other.cost, other.previous, other.arc = way.cost, way.previous, way.arc
            return False
        rival = other.rival
    way.rival, newest_way[state] = newest_way[state], number
    return True


@kernel
def _trace(steps: np.ndarray, last_steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arcs of the trail that ends in each of `last_steps`, as offsets and one flat array."""
    first = np.zeros(len(last_steps) + 1, np.int64)
    for n in range(len(last_steps)):
        step, length = last_steps[n], 0
        while steps[step].previous >= 0:
            step, length = steps[step].previous, length + 1
        first[n + 1] = first[n] + length
    arcs = np.empty(first[-1], np.int64)
    for n in range(len(last_steps)):
        step = last_steps[n]
        for at in range(first[n + 1] - 1, first[n] - 1, -1):
            arcs[at], step = steps[step].arc, steps[step].previous
    return first, arcs
