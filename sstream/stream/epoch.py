"""One epoch as a numbered sequence of batches. A batch is the same whichever rank or worker reads it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shard_tools.ahead import map_ahead
from shard_tools.counts import decode_counts
from shard_tools.durations import EDGES, duration_bins
from shard_tools.errors import StorageError
from sstream.ragged import offsets
from sstream.stream.batch import Batch
from sstream.stream.examples import Example, ShardExamples
from sstream.stream.layout import Batches, Batching, Block
from sstream.stream.order import Piece, choose_rows, epoch_windows
from sstream.stream.source import Source


class _ReadTask(NamedTuple):
    """A request to read one utterance. `shard` is the error if the shard could not be opened."""

    shard: ShardExamples | StorageError
    row: int
    speed: float
    seconds: float


class _BatchTask(NamedTuple):
    """A request to yield batch `number`. A block's first such task comes right after the block's read tasks.

    `key` is the block's window and its number in the window. `is_last` tells that the block can be freed afterwards.
    """

    number: int
    key: tuple[int, int]
    block: Block
    sources: np.ndarray
    place: int
    is_last: bool


class Epoch:
    """The plan of one epoch, made from the manifests alone.

    A window is a group of shards whose utterances are shuffled together. The indexes of its shards are opened only when
    its first batch is wanted.
    """

    def __init__(
        self, sources: Sequence[Source], repeats: Sequence[float], batching: Batching, seed: int, number: int
    ) -> None:
        self._sources, self._batching, self._seed = sources, batching, [seed, number]
        seconds = [np.array([shard.seconds for shard in source.corpus.shards]) for source in sources]
        self._windows = epoch_windows(seconds, repeats, np.random.default_rng([*self._seed, 0]))
        counts = (sum(piece.counts(self._counts(piece)) for piece in window) for window in self._windows)
        self._first_batch = offsets(np.array([batching.count(np.asarray(window)) for window in counts]))

    def __len__(self) -> int:
        return int(self._first_batch[-1])

    def read(
        self, numbers: range, subsample: int, on_damage: Callable[[StorageError], None]
    ) -> Iterator[tuple[int, Batch | None]]:
        """Yield (number, batch) for each of `numbers`. The batch is None if it has no rows or lies past the end.

        An utterance that cannot be read is skipped, after `on_damage` is called with the error.
        """
        soft = any(source.is_soft for source in self._sources)

        def fetch(task: _ReadTask | _BatchTask) -> _ReadTask | _BatchTask:
            try:
                if threads and isinstance(task, _ReadTask) and isinstance(task.shard, ShardExamples):
                    task.shard.fetch(task.row, task.speed)
            except StorageError as error:
                return task._replace(shard=error) if isinstance(task, _ReadTask) else task
            return task

        def prepare(task: _ReadTask | _BatchTask) -> Example | StorageError | _BatchTask:
            if isinstance(task, _BatchTask):
                return task
            if isinstance(task.shard, StorageError):
                return task.shard
            try:
                return task.shard.read(task.row, task.speed, subsample, soft)
            except StorageError as error:
                return error

        def cost(task: _ReadTask | _BatchTask) -> float:
            return max(task.seconds, 1) if isinstance(task, _ReadTask) else 0

        threads = max(source.threads for source in self._sources)
        examples: list[Example | None] = []
        loaded: dict[tuple[int, int], Batches] = {}
        fetched = map_ahead(fetch, self._tasks(numbers), threads, self._batching.read_ahead_seconds, cost)
        for result in map(prepare, fetched):
            if isinstance(result, _BatchTask):
                if result.key not in loaded:
                    loaded[result.key], examples = result.block.fill(examples, result.sources), []
                yield result.number, (loaded.pop(result.key) if result.is_last else loaded[result.key])[result.place]
            elif isinstance(result, StorageError):
                on_damage(result)
                examples.append(None)
            else:
                examples.append(result)
        yield from ((number, None) for number in _within(numbers, len(self), numbers.stop))

    def _tasks(self, numbers: range) -> Iterator[_ReadTask | _BatchTask]:
        for window, first in enumerate(self._first_batch[:-1].tolist()):
            if not (wanted := _within(numbers, first, int(self._first_batch[window + 1]))):
                continue
            rng = np.random.default_rng([*self._seed, 1, window])
            shards, piece_of, row, seconds = self._open(self._windows[window], rng)
            sources = np.array([piece.source for piece in self._windows[window]])[piece_of]
            layout = self._batching.arrange(seconds, rng)
            remaining, already_read = Counter(layout.block[np.array(wanted) - first].tolist()), set()
            if any(source.threads for source in self._sources):
                needed = np.concatenate([layout.blocks[key].rows for key in remaining])
                _expect([shards[piece] for piece in piece_of[needed]], row[needed].tolist())
            for number in wanted:
                key = int(layout.block[number - first])
                block, remaining[key] = layout.blocks[key], remaining[key] - 1
                if key not in already_read:
                    already_read.add(key)
                    for at in block.rows.tolist():
                        yield _ReadTask(shards[piece_of[at]], int(row[at]), float(layout.speed[at]), seconds[at])
                place, is_last = layout.place[number - first], not remaining[key]
                yield _BatchTask(number, (window, key), block, sources[block.rows], place, is_last)

    def _open(
        self, pieces: list[Piece], rng: np.random.Generator
    ) -> tuple[list[ShardExamples | StorageError], np.ndarray, np.ndarray, np.ndarray]:
        """Open a window's shards, and choose its utterances.

        Returns each piece's shard, and three arrays with each utterance's piece, its row in the shard and its seconds.
        """

        def open_source(number: int) -> dict[int, ShardExamples | StorageError]:
            return self._sources[number].open_shards(piece.shard for piece in pieces if piece.source == number)

        threads = sum(source.threads > 0 for source in self._sources)
        opened = list(map_ahead(open_source, range(len(self._sources)), threads))
        shards, rows, seconds = [opened[piece.source][piece.shard] for piece in pieces], [], []
        for piece, shard in zip(pieces, shards, strict=True):
            if isinstance(shard, StorageError):  # The shard's utterances keep their places, and fail when read.
                lengths = np.repeat(EDGES, self._counts(piece))
            else:
                lengths = np.array([utterance.seconds for utterance in shard.utterances])
            rows.append(choose_rows(duration_bins(lengths), piece.counts(self._counts(piece)), rng))
            seconds.append(lengths[rows[-1]])
        piece_of = np.repeat(np.arange(len(pieces)), [len(chosen) for chosen in rows])
        return shards, piece_of, np.concatenate(rows), np.concatenate(seconds)

    def _counts(self, piece: Piece) -> np.ndarray:
        """Return the number of utterances in each duration bin, for the whole shard of a piece."""
        return decode_counts(self._sources[piece.source].corpus.shards[piece.shard].durations, len(EDGES))


def _expect(shards: Sequence[ShardExamples | StorageError], rows: Sequence[int]) -> None:
    """Tell each shard which of its rows this process will read."""
    rows_of = defaultdict(list)
    for shard, row in zip(shards, rows, strict=True):
        if isinstance(shard, ShardExamples):
            rows_of[shard].append(row)
    for shard, own in rows_of.items():
        shard.expect(own)


def _within(numbers: range, low: int, high: int) -> range:
    """Return the part of `numbers` from `low` up to `high`."""
    before_low, before_high = (len(range(numbers.start, limit, numbers.step)) for limit in (low, high))
    return numbers[before_low:before_high]
