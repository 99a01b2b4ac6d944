"""Find the words and silences in a lattice that has at most one frame on each arc.

In a decoding graph a word's label stands wherever optimisation left it, often before the word's first frame. So each
path carries a queue of pending word labels, and each run of frames that forms a word takes the first label from the
queue. A word boundary is a state at which a word or a silence can start, together with a queue. From each boundary, a
Viterbi pass finds the best path to each of the next boundaries. Each such path is a segment: one word or one silence.

In this example the label of word 8 comes one frame early, on either of two competing arcs:

    arc   states   label   the arc's frame    cost
    0     0 -> 1   7       starts a word      1
    1     1 -> 2   8       continues a word   2
    2     1 -> 2   8       continues a word   1
    3     2 -> 3           starts a word      1

The pass from boundary 0 (state 0, empty queue) reaches state 2 with the queue [7, 8], where arc 2 beats arc 1. Arc 3
starts a new word, so the segment ends at state 2 and takes word 7. That leaves a new boundary, number 2 (state 2, queue
[8]). The pass from boundary 2 gives word 8 to arc 3 and reaches `END`, which is boundary 1.

    >>> lattice = FrameLattice(
    ...     first_arc=np.array([0, 1, 3, 4, 4]), target=np.array([1, 2, 2, 3]), word=np.array([7, 8, 8, 0]),
    ...     starts=np.array([IN_WORD, 0, 0, IN_WORD]), phone=np.zeros(4, int), cost=np.array([1.0, 2, 1, 1]),
    ...     forward=np.array([0.0, 1, 2, 3]), backward=np.array([3.0, 2, 1, 0]), piece_phones=np.zeros(0, int))
    >>> segments, _, _ = find_segments(lattice, max_cost=10.0, max_arcs=100)
    >>> segments[["source", "target", "word", "cost"]].tolist()
    [(0, 2, 7, 2.0), (2, 1, 8, 1.0)]

In a graph of subwords, a segment is one piece. It ends when it has as many phones as the first piece in its queue.

A queue is encoded as one integer:

    0                        the empty queue
    w                        the single word w
    _FIRST_LONG_QUEUE + n    two or more words, where `queues[n]` is (the first word, the queue of the other words)
    -w                       word w was assigned before its label came, so the next arc must have the label w
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sstream.kernel import inner_kernel, int64, kernel
from sstream.lattice.lattice import HASH_FACTOR

END = 1  # the number of the word boundary at the lattice's last state
_NOT_BEGUN, IN_SILENCE, IN_WORD = range(3)
_FIRST_LONG_QUEUE = 1 << 30
_MAX_BACKPOINTERS = 1 << 26
_NO_ROOM = -1

_TOKEN = np.dtype(
    [("history", "i8"), ("cost", "f8"), ("queue", "i4"), ("previous", "i4"), ("arc", "i4"), ("next_in_state", "i4")],
    align=True,
)
_ENDING = np.dtype([("token", "i4"), ("state", "i4"), ("next_word", "i4")], align=True)
_BACKPOINTER = np.dtype([("previous", "i4"), ("arc", "i4")], align=True)
_SEGMENT = np.dtype(
    [("history", "i8"), ("cost", "f8"), ("source", "i4"), ("target", "i4"), ("word", "i4"), ("last", "i4")], align=True
)


class FrameLattice(NamedTuple):
    """A lattice with at most one frame on each arc, as the arrays that `find_segments` reads.

    `starts` is IN_WORD or IN_SILENCE for an arc whose frame starts a word or a silence, and 0 for other arcs. `phone`
    is the phone that starts on the arc, or 0 if none does or pronunciations are not told apart. `forward` and
    `backward` hold each state's lowest cost from the start and to the end. `piece_phones` has the number of phones of
    each subword, and is empty if the labels are words.
    """

    first_arc: np.ndarray
    target: np.ndarray
    word: np.ndarray
    starts: np.ndarray
    phone: np.ndarray
    cost: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    piece_phones: np.ndarray


class _Search(NamedTuple):
    """The working memory of the Viterbi passes.

    tokens        The best known path from the boundary to a state, for each queue and history. `previous` and
                  `arc` lead back along the path, and `next_in_state` links the tokens of one state. The low two
                  bits of `history` are _NOT_BEGUN, IN_SILENCE or IN_WORD. The next six count the path's phones, and the
                  others hash them.
    endings       The tokens at which a segment can end. `next_word` is a word label that comes one arc late.
    newest_token  For each state, the head of its list of tokens, or -1.
    frontier      The states that this pass has reached, in ascending order.
    queues        The table of the queues of two or more words, which all passes share.
    queue_ids     Maps `(queue << 32) + word` to the queue with that word appended.
    """

    tokens: np.ndarray
    endings: np.ndarray
    newest_token: np.ndarray
    frontier: np.ndarray
    queues: list[tuple[int, int]]
    queue_ids: dict[int, int]


@kernel
def find_segments(lattice: FrameLattice, max_cost: float, max_arcs: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Find the segments on paths that cost at most `max_cost`.

    Returns the segments, their backpointers, and whether the search finished within `max_arcs` segments and the limit
    on backpointers. A segment's `source` and `target` are numbers of word boundaries, and `last` is the index of the
    backpointer of its last arc.
    """
    last = len(lattice.forward) - 1
    boundaries, boundary_ids = [(0, 0), (last, 0)], {last << 32: END}
    queues, queue_ids = [(0, 0) for _ in range(0)], {0: 0}
    tokens, endings = np.empty(1024, _TOKEN), np.empty(1024, _ENDING)
    newest_token, frontier = np.full(last + 1, -1, np.int32), np.empty(last + 2, np.int32)
    segments, backpointers = np.empty(1024, _SEGMENT), np.empty(1 << 16, _BACKPOINTER)
    search = _Search(tokens, endings, newest_token, frontier, queues, queue_ids)
    source = segment_count = pointer_count = 0
    while source < len(boundaries) and segment_count <= max_arcs and pointer_count + len(tokens) <= _MAX_BACKPOINTERS:
        token_count, ending_count = _explore(lattice, boundaries[source], max_cost, search)
        if token_count == _NO_ROOM:
            tokens, endings, newest_token[:] = np.empty(2 * len(tokens), _TOKEN), np.empty(2 * len(tokens), _ENDING), -1
            search = _Search(tokens, endings, newest_token, frontier, queues, queue_ids)
            continue
        segments = _with_room(segments, segment_count + ending_count)
        backpointers = _with_room(backpointers, pointer_count + token_count)
        for number in range(token_count):
            pointer, token = backpointers[pointer_count + number], tokens[number]
            pointer.previous, pointer.arc = pointer_count + token.previous if number else -1, token.arc
        for number in range(ending_count):
            ending, segment = endings[number], segments[segment_count + number]
            token, state = tokens[ending.token], int64(ending.state)
            word, queue = _assign_word(token.history, int64(token.queue), queues, int64(ending.next_word))
            target = END if state == last else boundary_ids.setdefault((state << 32) + queue, len(boundaries))
            if target == len(boundaries):
                boundaries.append((state, queue))
            segment.source, segment.target, segment.word = source, target, word
            segment.last = pointer_count + ending.token
            segment.history, segment.cost = token.history, token.cost - tokens[0].cost
        source += 1
        segment_count += ending_count
        pointer_count += token_count
    fits = source == len(boundaries) and segment_count <= max_arcs
    return segments[:segment_count], backpointers[:pointer_count], fits


@kernel
def _explore(
    lattice: FrameLattice, word_boundary: tuple[int, int], max_cost: float, search: _Search
) -> tuple[int, int]:
    """Run the Viterbi pass from one word boundary, which is a pair of state and queue.

    Fills `search.tokens` and `search.endings` and returns their counts. The token count is _NO_ROOM if the arrays are
    too small. A token can end a segment at the last state, or where one of the next arcs starts a word or a silence. A
    next arc that supplies the missing label of the token's word gets an ending of its own. The next free token and
    ending are always written, and are kept by adding a boolean to their count.
    """
    first_arc, target, word, starts, phone, cost, forward, backward, piece_phones = lattice
    tokens, endings, newest_token, frontier, queues, queue_ids = search
    origin, start = word_boundary[0], tokens[0]
    start.history, start.cost, start.queue = _NOT_BEGUN, forward[origin], word_boundary[1]
    start.previous = start.next_in_state = -1
    newest_token[origin], frontier[0] = 0, origin
    token_count, ending_count, visited, reached = 1, 0, 0, 1
    while visited < reached:
        state = frontier[visited]
        number, newest_token[state], visited = newest_token[state], -1, visited + 1
        while number >= 0:
            queue = int64(tokens[number].queue)
            history = tokens[number].history
            token_cost = tokens[number].cost
            if max(token_count, ending_count) + first_arc[state + 1] - first_arc[state] >= len(tokens):
                return _NO_ROOM, 0
            ending = endings[ending_count]
            ended = history != _NOT_BEGUN and state == len(forward) - 1
            ending.token, ending.state, ending.next_word = number, state, 0
            after_piece = len(piece_phones) > 0 and _is_between_pieces(history, queue, queues, piece_phones)
            for arc in range(first_arc[state], first_arc[state + 1]):
                if token_cost + cost[arc] + backward[target[arc]] > max_cost or (queue < 0 and word[arc] != -queue):
                    continue
                begins = IN_WORD if after_piece and phone[arc] and not starts[arc] else starts[arc]
                if history and begins:
                    if word[arc] and history & 3 == IN_WORD and queue == 0:  # This arc names the word that ends here.
                        ending_count += 1
                        ending.next_word, ending = word[arc], endings[ending_count]
                        ending.token, ending.state, ending.next_word = number, state, 0
                    else:
                        ended = True
                elif history or begins or origin == 0:
                    token, following = tokens[token_count], target[arc]
                    token.queue = word[arc] if queue == 0 else max(queue, 0)
                    if word[arc] and queue > 0:
                        token.queue = _enqueue(queue, int64(word[arc]), queues, queue_ids)
                    token.history = _extend_history(history | begins, phone[arc])
                    token.previous, token.arc, token.cost = number, arc, token_cost + cost[arc]
                    if newest_token[following] < 0:
                        _insert_in_order(frontier, reached, following)
                        reached += 1
                    token_count += _recombine(tokens, token_count, newest_token, following)
            number, ending_count = tokens[number].next_in_state, ending_count + ended
    return token_count, ending_count


@inner_kernel
def _insert_in_order(states: np.ndarray, count: int, state: int) -> None:
    """Insert `state` into the sorted `states[:count]`. New states are nearly always highest, so this beats a heap."""
    while states[count - 1] > state:
        states[count] = states[count - 1]
        count -= 1
    states[count] = state


@inner_kernel
def _recombine(tokens: np.ndarray, number: int, newest_token: np.ndarray, state: int) -> bool:
    """Add token `number` to `state`, or merge it with the state's token of the same queue and history.

    A merge keeps the cheaper path. Returns whether the token was added.
    """
    token, other = tokens[number], newest_token[state]
    while other >= 0 and (tokens[other].queue != token.queue or tokens[other].history != token.history):
        other = tokens[other].next_in_state
    if other < 0:
        token.next_in_state, newest_token[state] = newest_token[state], number
    elif token.cost < tokens[other].cost:
        tokens[other].cost, tokens[other].previous, tokens[other].arc = token.cost, token.previous, token.arc
    return other < 0


@kernel
def _extend_history(history: int, phone: int) -> int:
    """Hash `phone` into the upper bits of `history`, and count it. Phone 0 changes nothing."""
    return ((history >> 8) + phone) * HASH_FACTOR << 8 | (history + 4) & 255 if phone else history


@kernel
def _is_between_pieces(history: int, queue: int, queues: list[tuple[int, int]], piece_phones: np.ndarray) -> bool:
    """Tell whether the next phone of a path starts a subword."""
    if history & 3 == IN_WORD and queue > 0:
        return piece_phones[_dequeue(queue, queues)[0]] & 63 == history >> 2 & 63
    return history == _NOT_BEGUN


@kernel
def _assign_word(history: int, queue: int, queues: list[tuple[int, int]], next_word: int) -> tuple[int, int]:
    """Return the word of a segment that ends here (0 for a silence), and the queue that remains.

    A graph without right context can put a word's label as late as the arc after the word. The queue is then empty, so
    the segment takes `next_word`, and the queue `-next_word` records that this label is already used.
    """
    if history & 3 != IN_WORD:
        return 0, queue
    return _dequeue(queue, queues) if queue else (next_word, -next_word)


@kernel
def _dequeue(queue: int, queues: list[tuple[int, int]]) -> tuple[int, int]:
    """Return the first word of a queue, and the queue of the other words."""
    return queues[queue - _FIRST_LONG_QUEUE] if queue >= _FIRST_LONG_QUEUE else (queue, 0)


@kernel
def _enqueue(queue: int, word: int, queues: list[tuple[int, int]], queue_ids: dict[int, int]) -> int:
    """Return a non-empty `queue` with `word` appended.

    Each row of the table refers to a queue that is one word shorter, so the suffixes are extended first.
    """
    if (queue << 32) + word in queue_ids:
        return queue_ids[(queue << 32) + word]
    suffixes = [queue]
    while suffixes[-1] >= _FIRST_LONG_QUEUE:
        suffixes.append(_dequeue(suffixes[-1], queues)[1])
    longer = word
    while suffixes:
        suffix = suffixes.pop()
        rest, longer = longer, queue_ids.setdefault((suffix << 32) + word, _FIRST_LONG_QUEUE + len(queues))
        if longer == _FIRST_LONG_QUEUE + len(queues):
            queues.append((_dequeue(suffix, queues)[0], rest))
    return longer


@kernel
def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    """Return `array`, or a longer copy if it has fewer than `size` entries."""
    if size <= len(array):
        return array
    longer = np.empty(2 * size, array.dtype)
    for n in range(len(array)):
        longer[n] = array[n]
    return longer
