"""One epoch as a numbered sequence of batches, which is the same whoever reads which of them."""

from __future__ import annotations

from collections import Counter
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


class _Read(NamedTuple):
    shard: ShardExamples | StorageError
    row: int
    speed: float
    seconds: float


class _Step(NamedTuple):
    """It follows the reads of its block, unless an earlier step had those. `key` is the block's window and number."""

    number: int
    key: tuple[int, int]
    block: Block
    sources: np.ndarray
    place: int
    is_last: bool


class Epoch:
    """Made from the manifests alone. A window's indexes are opened when its first batch is wanted."""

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
        """These batches, each with its number. None stands for one that has no rows, or lies past the end."""
        soft = any(source.is_soft for source in self._sources)

        def fetch(task: _Read | _Step) -> Example | StorageError | _Step:
            if isinstance(task, _Step):
                return task
            try:
                return (
                    task.shard
                    if isinstance(task.shard, StorageError)
                    else task.shard.read(task.row, task.speed, subsample, soft)
                )
            except StorageError as error:
                return error

        def cost(task: _Read | _Step) -> float:
            return max(task.seconds, 1) if isinstance(task, _Read) else 0

        threads = max(source.threads for source in self._sources)
        examples: list[Example | None] = []
        filled: dict[tuple[int, int], Batches] = {}
        for result in map_ahead(fetch, self._tasks(numbers), threads, self._batching.read_ahead_seconds, cost):
            if isinstance(result, _Step):
                if result.key not in filled:
                    filled[result.key], examples = result.block.fill(examples, result.sources), []
                yield result.number, (filled.pop(result.key) if result.is_last else filled[result.key])[result.place]
            elif isinstance(result, StorageError):
                on_damage(result)
                examples.append(None)
            else:
                examples.append(result)
        yield from ((number, None) for number in _within(numbers, len(self), numbers.stop))

    def _tasks(self, numbers: range) -> Iterator[_Read | _Step]:
        for window, first in enumerate(self._first_batch[:-1].tolist()):
            if not (wanted := _within(numbers, first, int(self._first_batch[window + 1]))):
                continue
            rng = np.random.default_rng([*self._seed, 1, window])
            shards, owner, row, seconds = self._open(self._windows[window], rng)
            sources = np.array([piece.source for piece in self._windows[window]])[owner]
            layout = self._batching.arrange(seconds, rng)
            left, begun = Counter(layout.block[np.array(wanted) - first].tolist()), set()
            for number in wanted:
                key = int(layout.block[number - first])
                block, left[key] = layout.blocks[key], left[key] - 1
                for at in () if key in begun else block.rows.tolist():
                    yield _Read(shards[owner[at]], int(row[at]), float(layout.speed[at]), seconds[at])
                begun.add(key)
                yield _Step(
                    number, (window, key), block, sources[block.rows], layout.place[number - first], not left[key]
                )

    def _open(
        self, pieces: list[Piece], rng: np.random.Generator
    ) -> tuple[list[ShardExamples | StorageError], np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's shard; and for each utterance of the window its piece, its row there and its seconds."""
        opened = [
            source.open_shards(piece.shard for piece in pieces if piece.source == number)
            for number, source in enumerate(self._sources)
        ]
        shards, rows, seconds = [opened[piece.source][piece.shard] for piece in pieces], [], []
        for piece, shard in zip(pieces, shards, strict=True):
            if isinstance(shard, StorageError):  # its utterances keep their places, and each fails in its turn
                lengths = np.repeat(EDGES, self._counts(piece))
            else:
                lengths = np.array([utterance.seconds for utterance in shard.utterances])
            rows.append(choose_rows(duration_bins(lengths), piece.counts(self._counts(piece)), rng))
            seconds.append(lengths[rows[-1]])
        owner = np.repeat(np.arange(len(pieces)), [len(chosen) for chosen in rows])
        return shards, owner, np.concatenate(rows), np.concatenate(seconds)

    def _counts(self, piece: Piece) -> np.ndarray:
        return decode_counts(self._sources[piece.source].corpus.shards[piece.shard].durations, len(EDGES))


def _within(numbers: range, low: int, high: int) -> range:
    before_low, before_high = (len(range(numbers.start, limit, numbers.step)) for limit in (low, high))
    return numbers[before_low:before_high]
