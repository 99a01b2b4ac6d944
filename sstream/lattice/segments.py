"""Find the words and silences in a lattice of frames.

In a decoding graph a word's label stands wherever optimisation left it, often before the word's first frame.
So words wait in a queue along each path, and each one is handed to the next stretch of frames that is a word.
A cut is a state at which a word or silence can start, together with its queue. From each cut, a Viterbi pass
finds the best way to each of the next cuts, and these ways are the segments.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import inner_kernel, int64, kernel

END = 1  # the last cut
HASH_FACTOR = 0x2545F4914F6CDD1D

# The low two bits of a way's `history`; the rest is a hash of its phones, if those are told apart.
_NOT_BEGUN, IN_SILENCE, IN_WORD = range(3)

# The best known way from a cut to a state. `previous` and `arc` lead back, and `rival` ends in the same state.
_WAY = np.dtype(
    [("history", "i8"), ("cost", "f8"), ("queue", "i4"), ("previous", "i4"), ("arc", "i4"), ("rival", "i4")], align=True
)
_ENDING = np.dtype([("way", "i4"), ("state", "i4"), ("next_word", "i4")], align=True)
_STEP = np.dtype([("previous", "i4"), ("arc", "i4")], align=True)
_SEGMENT = np.dtype(
    [("history", "i8"), ("cost", "f8"), ("source", "i4"), ("target", "i4"), ("word", "i4"), ("step", "i4")], align=True
)
_MAX_STEPS = 1 << 26
_NO_ROOM = -1

# A queue is a number: 0 if empty, the word if it has one, and from this one up a row of the table of longer queues.
_LONG = 1 << 30


class Trellis(NamedTuple):
    """A lattice with at most one frame an arc. `opens` is IN_WORD or IN_SILENCE where one starts, else 0."""

    first_arc: np.ndarray
    target: np.ndarray
    word: np.ndarray
    opens: np.ndarray
    phone: np.ndarray
    cost: np.ndarray
    forward: np.ndarray
    backward: np.ndarray


@kernel
def find_segments(trellis: Trellis, max_cost: float, max_arcs: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The segments, the steps that lead back from their ends, and whether all fitted."""
    last = len(trellis.forward) - 1
    cuts, cut_ids = [(0, 0), (last, 0)], {last << 32: END}
    queues, known_queues = [(0, 0) for _ in range(0)], {0: 0}
    ways, endings = np.empty(1024, _WAY), np.empty(1024, _ENDING)
    newest_way, frontier = np.full(last + 1, -1, np.int32), np.empty(last + 2, np.int32)
    segments, steps = np.empty(1024, _SEGMENT), np.empty(1 << 16, _STEP)
    cut = segment_count = step_count = 0
    while cut < len(cuts) and segment_count <= max_arcs and step_count + len(ways) <= _MAX_STEPS:
        way_count, ending_count = _explore(
            trellis, cuts[cut], max_cost, ways, endings, newest_way, frontier, queues, known_queues
        )
        if way_count == _NO_ROOM:
            ways, endings, newest_way[:] = np.empty(2 * len(ways), _WAY), np.empty(2 * len(ways), _ENDING), -1
            continue
        segments = _with_room(segments, segment_count + ending_count)
        steps = _with_room(steps, step_count + way_count)
        for number in range(way_count):
            step, way = steps[step_count + number], ways[number]
            step.previous, step.arc = step_count + way.previous if number else -1, way.arc
        for number in range(ending_count):
            ending, segment = endings[number], segments[segment_count + number]
            way, state = ways[ending.way], int64(ending.state)
            word, queue = _hand_over(way.history, int64(way.queue), queues, int64(ending.next_word))
            following = END if state == last else cut_ids.setdefault((state << 32) + queue, len(cuts))
            if following == len(cuts):
                cuts.append((state, queue))
            segment.source = cut
            segment.target = following
            segment.word = word
            segment.step = step_count + ending.way
            segment.history, segment.cost = way.history, way.cost - ways[0].cost
        cut = cut + 1
        segment_count = segment_count + ending_count
        step_count = step_count + way_count
    return segments[:segment_count], steps[:step_count], cut == len(cuts) and segment_count <= max_arcs


@kernel
def _explore(
    trellis: Trellis,
    cut: tuple[int, int],
    max_cost: float,
    ways: np.ndarray,
    endings: np.ndarray,
    newest_way: np.ndarray,
    frontier: np.ndarray,
    queues: list[tuple[int, int]],
    known_queues: dict[int, int],
) -> tuple[int, int]:
    """Fill in the ways from a cut, and those that end a stretch. Returns the two counts."""
    first_arc, target, word, opens, phone, cost, forward, backward = trellis
    origin, start = cut[0], ways[0]
    start.queue = cut[1]
    start.previous = -1
    start.rival = -1
    start.history = _NOT_BEGUN
    start.cost = forward[origin]
    newest_way[origin], frontier[0] = 0, origin
    way_count, ending_count, visited, reached = 1, 0, 0, 1
    while visited < reached:
        state = frontier[visited]
        number, newest_way[state], visited = newest_way[state], -1, visited + 1
        while number >= 0:
            queue = int64(ways[number].queue)
            history = ways[number].history
            so_far = ways[number].cost
            if max(way_count, ending_count) + first_arc[state + 1] - first_arc[state] >= len(ways):
                return _NO_ROOM, 0
            ending = endings[ending_count]
            ended = history != _NOT_BEGUN and state == len(forward) - 1
            ending.way, ending.state, ending.next_word = number, state, 0
            for arc in range(first_arc[state], first_arc[state + 1]):
                if so_far + cost[arc] + backward[target[arc]] > max_cost or (queue < 0 and word[arc] != -queue):
                    continue
                if history and opens[arc]:
                    if word[arc] and history & 3 == IN_WORD and queue == 0:  # named late, so an ending of its own
                        ending_count += 1
                        ending.next_word, ending = word[arc], endings[ending_count]
                        ending.way, ending.state, ending.next_word = number, state, 0
                    else:
                        ended = True
                elif history or opens[arc] or origin == 0:
                    way, following = ways[way_count], target[arc]
                    way.queue = word[arc] if queue == 0 else max(queue, 0)
                    if word[arc] and queue > 0:
                        way.queue = _enqueue(queue, int64(word[arc]), queues, known_queues)
                    way.history = _extend_history(history | opens[arc], phone[arc])
                    way.previous, way.arc, way.cost = number, arc, so_far + cost[arc]
                    if newest_way[following] < 0:
                        _insert_in_order(frontier, reached, following)
                        reached += 1
                    way_count += _offer(ways, way_count, newest_way, following)
            number, ending_count = ways[number].rival, ending_count + ended
    return way_count, ending_count


@inner_kernel
def _insert_in_order(states: np.ndarray, count: int, state: int) -> None:
    """New states are nearly always the highest, so this beats a heap."""
    while states[count - 1] > state:
        states[count] = states[count - 1]
        count -= 1
    states[count] = state


@inner_kernel
def _offer(ways: np.ndarray, number: int, newest_way: np.ndarray, state: int) -> bool:
    """Let a way into `state` compete with the one that has its queue and history. True if there is none."""
    way, rival = ways[number], newest_way[state]
    while rival >= 0 and (ways[rival].queue != way.queue or ways[rival].history != way.history):
        rival = ways[rival].rival
    if rival < 0:
        way.rival, newest_way[state] = newest_way[state], number
    elif way.cost < ways[rival].cost:
        ways[rival].cost = way.cost
        ways[rival].previous = way.previous
        ways[rival].arc = way.arc
    return rival < 0


@kernel
def _extend_history(history: int, phone: int) -> int:
    return ((history >> 2) + phone) * HASH_FACTOR << 2 | history & 3 if phone else history


@kernel
def _hand_over(history: int, queue: int, queues: list[tuple[int, int]], next_word: int) -> tuple[int, int]:
    """The word of a stretch that ends here, and the queue that is left.

    Without right context, a graph can name a word as late as the arc after it. The queue -w records that loan.
    """
    if history & 3 != IN_WORD:
        return 0, queue
    return _dequeue(queue, queues) if queue else (next_word, -next_word)


@kernel
def _dequeue(queue: int, queues: list[tuple[int, int]]) -> tuple[int, int]:
    """The first word, and the queue without it."""
    return queues[queue - _LONG] if queue >= _LONG else (queue, 0)


@kernel
def _enqueue(queue: int, word: int, queues: list[tuple[int, int]], known: dict[int, int]) -> int:
    """A queue that is not empty, with `word` appended. Its shorter ends are entered in the table first."""
    if (queue << 32) + word in known:
        return known[(queue << 32) + word]
    ends = [queue]
    while ends[-1] >= _LONG:
        ends.append(_dequeue(ends[-1], queues)[1])
    longer = word
    while ends:
        end = ends.pop()
        rest, longer = longer, known.setdefault((end << 32) + word, _LONG + len(queues))
        if longer == _LONG + len(queues):
            queues.append((_dequeue(end, queues)[0], rest))
    return longer


@kernel
def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    """`array`, or a longer copy of it if it has fewer than `size` entries."""
    if size <= len(array):
        return array
    longer = np.empty(2 * size, array.dtype)
    for n in range(len(array)):
        longer[n] = array[n]
    return longer
