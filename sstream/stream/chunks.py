"""Batches of shuffled chunks of one length, down to single frames.

The utterances of a window (a group of shards) are shuffled, and their chunks are laid end to end. This sequence is cut
into blocks. A block is read as a whole, and its chunks are shuffled and split among its batches. Consecutive batches
come from different blocks, `lanes` of them in turn. So a reader (a rank or a loader worker) that takes every Nth batch,
where N divides `lanes`, reads only its own blocks.

For example, five utterances of 48 s make five chunks of 10 s each. A batch of 70 s holds seven chunks, so the 25 chunks
need four batches. With two lanes, and the shuffled utterances named A to E:

    chunks     A A A A A B B B B B C C | C C C D D D D D E E E E E
    block      0                       | 1
    batches    0 and 2                 | 1 and 3

    >>> chunking = Chunking(Chunks(frames=1000, lanes=2), batch_seconds=70, subsample=1, speeds=(1.0,))
    >>> layout = chunking.arrange(np.full(5, 48.0), np.random.default_rng(0))
    >>> layout.block.tolist(), layout.place.tolist()
    ([0, 1, 0, 1], [0, 0, 1, 1])
    >>> [block.first.tolist() for block in layout.blocks]  # The first chunk that a block takes of each utterance.
    [[0, 0, 0], [2, 0, 0]]

Of two readers, the first gets batches 0 and 2 and reads only A, B and C. Only C, which straddles the edge between the
blocks, is read by both.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from shard_tools.durations import EDGES, duration_bins
from shard_tools.errors import InputError
from sstream.features.settings import FRAME_SECONDS
from sstream.ragged import offsets
from sstream.stream.batch import Batch
from sstream.stream.examples import Example
from sstream.stream.layout import Layout

_MIN_BLOCK_SECONDS = 100  # so that a batch draws on enough utterances
_ALL_REMAINING = 2**62


@dataclass(frozen=True)
class Chunks:
    """Cut utterances into chunks of `frames`, with `context` more on each side. `Chunks(1)` shuffles single frames.

    Each frame is in one chunk, and chunks whose frames all have weight 0 are left out. A process holds at most
    `buffer_seconds` of speech to shuffle. That speech is divided into up to `lanes` blocks, which supply batches in
    turn. If ranks × loader workers divides `lanes`, no block is read twice.
    """

    frames: int
    context: int = 0
    buffer_seconds: float = 5000.0
    lanes: int = 24

    def __post_init__(self) -> None:
        if self.frames < 1 or self.context < 0 or self.lanes < 1 or not self.buffer_seconds > 0:
            raise InputError("Chunks needs frames, lanes and buffer_seconds above 0, and a context of 0 or more")


@dataclass(frozen=True)
class Chunking:
    """The `Batching` that makes batches of chunks. Each utterance gets a random one of `speeds`."""

    chunks: Chunks
    batch_seconds: float
    subsample: int
    speeds: tuple[float, ...]
    frame_seconds: float = field(default=FRAME_SECONDS, repr=False)  # The repr is hashed into stored stream states.

    @property
    def read_ahead_seconds(self) -> float:
        return self.chunks.buffer_seconds

    def count(self, counts: np.ndarray) -> int:
        """Return the number of batches, taking each utterance to be as long as its bin and the slowest speed allow."""
        chunks_per_batch = max(int(self.batch_seconds / self.frame_seconds / self.chunks.frames + 1e-6), 1)
        return math.ceil(counts @ self._chunk_counts(EDGES / min(self.speeds)) / chunks_per_batch)

    def arrange(self, seconds: np.ndarray, rng: np.random.Generator) -> Layout:
        """Shuffle the utterances, and give each block a share of the chunks in proportion to its number of batches."""
        batches = self.count(np.bincount(duration_bins(seconds), minlength=len(EDGES)))
        order, speed = rng.permutation(len(seconds)), rng.choice(self.speeds, len(seconds))
        first_chunk = offsets(self._chunk_counts(seconds / speed)[order])
        shifts = rng.random(len(seconds))
        block, place = self._assign_blocks(batches, seconds.sum())

        block_batches, blocks = np.bincount(block), []
        edges = offsets(block_batches) * first_chunk[-1] // batches
        for size, low, high in zip(block_batches.tolist(), edges[:-1], edges[1:], strict=True):
            members = np.arange(np.searchsorted(first_chunk, low, "right") - 1, np.searchsorted(first_chunk, high))
            first = np.maximum(low - first_chunk[members], 0)
            end = np.where(first_chunk[members + 1] <= high, _ALL_REMAINING, high - first_chunk[members])
            blocks.append(_Block(self, order[members], first, end, shifts[members], size, int(rng.integers(2**62))))
        return Layout(block, place, speed, blocks)

    def shape(self) -> tuple[int, int]:
        return self.chunks.frames + 2 * self.chunks.context, self.chunks.frames // self.subsample

    def _assign_blocks(self, batches: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each batch's block, and the batch's place among the batches of that block.

        The batches are divided into consecutive groups whose speech fits the shuffle buffer. Each group has one block
        for each lane. If the blocks would be too small, a divisor of `Chunks.lanes` is used as the number of lanes.
        """
        groups = min(math.ceil(seconds / self.chunks.buffer_seconds), batches)
        max_lanes = max(min(seconds / groups / _MIN_BLOCK_SECONDS, batches // groups), 1)
        lanes = max(n for n in range(1, self.chunks.lanes + 1) if self.chunks.lanes % n == 0 and n <= max_lanes)
        batch = np.arange(batches)
        group = batch * groups // batches
        return group * lanes + batch % lanes, (batch - np.searchsorted(group, group)) // lanes

    def _chunk_counts(self, seconds: np.ndarray) -> np.ndarray:
        """Estimate each utterance's number of chunks from its duration."""
        return np.ceil(seconds / self.frame_seconds / self.chunks.frames).astype(np.int64)


class _Block(NamedTuple):
    """The plan for one block, which takes the chunks from `first[n]` up to `end[n]` of the utterance `rows[n]`.

    The block with an utterance's last chunk has `end[n] = _ALL_REMAINING`, in case the utterance has more frames than
    estimated. `shifts[n]`, in [0, 1), is the share of the utterance's padding that goes before its first frame, which
    moves the edges of its chunks.
    """

    chunking: Chunking
    rows: np.ndarray
    first: np.ndarray
    end: np.ndarray
    shifts: np.ndarray
    batches: int
    seed: int

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> _ShuffledChunks | list[None]:
        kept = [(n, example) for n, example in enumerate(examples) if example and example.tracks["weights"].any()]
        return _ShuffledChunks(self, kept, sources) if kept else [None] * self.batches


class _ShuffledChunks:
    """The data of one block, from which batches are taken by their place.

    The utterances lie end to end, each padded to whole chunks. Their features also have `context` frames on each side,
    so chunk `c`, in utterance `u`, starts at feature row `c × frames + 2 × context × u`. The tracks (targets and
    weights) are [chunks, outputs, ...], with weight 0 in the padding. `_left_padding` counts output frames.
    """

    def __init__(self, block: _Block, examples: list[tuple[int, Example]], sources: np.ndarray) -> None:
        chunking, rows = block.chunking, [row for row, _ in examples]
        self._chunking, self._sources = chunking, sources[rows]
        self._ids = np.array([example.id for _, example in examples], object)
        self._texts = np.array([example.text for _, example in examples], object)
        self._supervised = [example.supervised for _, example in examples]
        inputs, outputs = chunking.shape()
        frames, context = chunking.chunks.frames, chunking.chunks.context

        lengths = np.array([len(example.tracks["weights"]) for _, example in examples])
        self._first_chunk = offsets(-(-lengths // outputs))
        self._left_padding = (block.shifts[rows] * (-lengths % outputs + 1)).astype(np.int64)
        total, sample = self._first_chunk[-1], examples[0][1]
        features = np.empty((total * frames + 2 * context * len(rows), sample.features.shape[1]), np.float32)
        tracks = {name: np.zeros((total * outputs, *t.shape[1:]), t.dtype) for name, t in sample.tracks.items()}
        for n, (_, example) in enumerate(examples):
            low, high = self._first_chunk[n : n + 2]
            padded = features[low * frames + 2 * context * n : high * frames + 2 * context * (n + 1)]
            _copy_with_edge_padding(example.features, padded, context + self._left_padding[n] * chunking.subsample)
            for name, track in example.tracks.items():
                tracks[name][low * outputs + self._left_padding[n] :][: len(track)] = track
        self._windows = np.lib.stride_tricks.sliding_window_view(features, inputs, axis=0).swapaxes(1, 2)
        self._tracks = {name: track.reshape(total, outputs, *track.shape[1:]) for name, track in tracks.items()}

        self._utterance_of_chunk = utterance = np.repeat(np.arange(len(rows)), np.diff(self._first_chunk))
        index = np.arange(total) - self._first_chunk[utterance]
        in_block = (block.first[rows][utterance] <= index) & (index < block.end[rows][utterance])
        chosen = np.flatnonzero(in_block & self._tracks["weights"].any(axis=1))
        self._batches = np.array_split(np.random.default_rng(block.seed).permutation(chosen), block.batches)

    def __getitem__(self, place: int) -> Batch | None:
        chunks, chosen = self._chunking.chunks, self._batches[place]
        if not len(chosen):
            return None
        utterance = self._utterance_of_chunk[chosen]
        tracks = {name: torch.from_numpy(track[chosen]) for name, track in self._tracks.items()}
        subsample, outputs = self._chunking.subsample, self._chunking.shape()[1]
        starts = (chosen - self._first_chunk[utterance]) * chunks.frames - self._left_padding[utterance] * subsample
        supervision = None
        if any(self._supervised):
            pairs = zip((self._supervised[n] for n in utterance), (starts // subsample).tolist(), strict=True)
            supervision = [supervised and supervised.cut(first, first + outputs) for supervised, first in pairs]
        return Batch(
            supervision=supervision,
            ids=self._ids[utterance].tolist(),
            texts=self._texts[utterance].tolist(),
            features=torch.from_numpy(self._windows[chosen * chunks.frames + 2 * chunks.context * utterance]),
            lengths=torch.full([len(chosen)], self._windows.shape[1]),
            starts=torch.from_numpy(starts),
            sources=torch.from_numpy(self._sources[utterance]),
            **{name: track if track.is_floating_point() else track.long() for name, track in tracks.items()},  # type: ignore[arg-type]
        )


def _copy_with_edge_padding(features: np.ndarray, padded: np.ndarray, start: int) -> None:
    """Copy `features` into `padded` from row `start`, and repeat the first and last frames to fill the other rows."""
    padded[:start] = features[0]
    padded[start : start + len(features)] = features
    padded[start + len(features) :] = features[-1]
