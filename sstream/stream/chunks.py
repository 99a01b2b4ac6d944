"""Batches of shuffled chunks of one length, down to single frames.

The window's utterances are shuffled, and their chunks laid in one line. The line is cut into blocks, and each block's
chunks are shuffled and dealt into its batches. Consecutive batches come from different blocks, `lanes` of them in turn.
So a reader that takes every Nth batch, where N divides `lanes`, reads only its own blocks.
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


@dataclass(frozen=True)
class Chunks:
    """Cut utterances into chunks of `frames`, with `context` more on each side. `Chunks(1)` shuffles single frames.

    Each frame is in one chunk, and chunks without any weight are left out. A process holds at most `buffer_seconds`
    of speech to shuffle. No speech is read twice if ranks × loader workers divides `lanes`.
    """

    frames: int
    context: int = 0
    buffer_seconds: float = 5000.0
    lanes: int = 24

    def __post_init__(self) -> None:
        if self.frames < 1 or self.context < 0 or self.lanes < 1 or not self.buffer_seconds > 0:
            raise InputError("chunks need frames, lanes and buffer_seconds above 0, and a context from 0")


@dataclass(frozen=True)
class Chunking:
    chunks: Chunks
    batch_seconds: float
    subsample: int
    speeds: tuple[float, ...]
    frame_seconds: float = field(default=FRAME_SECONDS, repr=False)  # The repr is hashed into stored stream states.

    @property
    def read_ahead_seconds(self) -> float:
        return self.chunks.buffer_seconds

    def count(self, counts: np.ndarray) -> int:
        rows = max(int(self.batch_seconds / self.frame_seconds / self.chunks.frames + 1e-6), 1)
        return math.ceil(counts @ self._slots(EDGES / min(self.speeds)) / rows)

    def arrange(self, seconds: np.ndarray, rng: np.random.Generator) -> Layout:
        count = self.count(np.bincount(duration_bins(seconds), minlength=len(EDGES)))
        order, speed = rng.permutation(len(seconds)), rng.choice(self.speeds, len(seconds))
        first_slot = offsets(self._slots(seconds / speed)[order])
        shifts = rng.random(len(seconds))

        groups = min(math.ceil(seconds.sum() / self.chunks.buffer_seconds), count)
        most = max(min(seconds.sum() / groups / _MIN_BLOCK_SECONDS, count // groups), 1)
        lanes = max(n for n in range(1, self.chunks.lanes + 1) if self.chunks.lanes % n == 0 and n <= most)
        number = np.arange(count)
        group = number * groups // count
        block = group * lanes + number % lanes
        place = (number - np.searchsorted(group, group)) // lanes

        sizes, blocks = np.bincount(block), []
        edges = offsets(sizes) * first_slot[-1] // count
        for size, low, high in zip(sizes.tolist(), edges[:-1], edges[1:], strict=True):
            at = np.arange(np.searchsorted(first_slot, low, "right") - 1, np.searchsorted(first_slot, high))
            # An utterance's last slot stands for all that remain, should it have more frames than reckoned.
            wanted = (
                np.maximum(low - first_slot[at], 0),
                np.where(first_slot[at + 1] <= high, 2**62, high - first_slot[at]),
            )
            blocks.append(_Block(self, order[at], *wanted, shifts[at], size, int(rng.integers(2**62))))
        return Layout(block, place, speed, blocks)

    def shape(self) -> tuple[int, int]:
        return self.chunks.frames + 2 * self.chunks.context, self.chunks.frames // self.subsample

    def _slots(self, seconds: np.ndarray) -> np.ndarray:
        return np.ceil(seconds / self.frame_seconds / self.chunks.frames).astype(np.int64)


class _Block(NamedTuple):
    """It has chunks `first` up to `end` of each row. `shifts` in [0, 1) place the chunks' edges."""

    chunking: Chunking
    rows: np.ndarray
    first: np.ndarray
    end: np.ndarray
    shifts: np.ndarray
    batches: int
    seed: int

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> _Shuffled | list[None]:
        kept = [(n, example) for n, example in enumerate(examples) if example and example.tracks["weights"].any()]
        return _Shuffled(self, kept, sources) if kept else [None] * self.batches


class _Shuffled:
    """A block's utterances end to end, each padded to whole chunks, and the order in which those are taken."""

    def __init__(self, block: _Block, examples: list[tuple[int, Example]], sources: np.ndarray) -> None:
        chunking, rows = block.chunking, [row for row, _ in examples]
        self._chunking, self._sources = chunking, sources[rows]
        self._ids = np.array([example.id for _, example in examples], object)
        self._texts = np.array([example.text for _, example in examples], object)
        self._supervised = [example.supervised for _, example in examples]
        inputs, outputs = chunking.shape()
        frames = chunking.chunks.frames
        context = chunking.chunks.context

        lengths = np.array([len(example.tracks["weights"]) for _, example in examples])
        self._first_chunk = offsets(-(-lengths // outputs))
        self._leads = (block.shifts[rows] * (-lengths % outputs + 1)).astype(np.int64)
        total, sample = self._first_chunk[-1], examples[0][1]
        features = np.empty((total * frames + 2 * context * len(rows), sample.features.shape[1]), np.float32)
        tracks = {name: np.zeros((total * outputs, *t.shape[1:]), t.dtype) for name, t in sample.tracks.items()}
        for n, (_, example) in enumerate(examples):
            low, high = self._first_chunk[n : n + 2]
            room = features[low * frames + 2 * context * n : high * frames + 2 * context * (n + 1)]
            _place_with_edges(example.features, room, context + self._leads[n] * chunking.subsample)
            for name, track in example.tracks.items():
                tracks[name][low * outputs + self._leads[n] :][: len(track)] = track
        self._windows = np.lib.stride_tricks.sliding_window_view(features, inputs, axis=0).swapaxes(1, 2)
        self._tracks = {name: track.reshape(total, outputs, *track.shape[1:]) for name, track in tracks.items()}

        self._owner = np.repeat(np.arange(len(rows)), np.diff(self._first_chunk))
        rank = np.arange(total) - self._first_chunk[self._owner]
        ours = (block.first[rows][self._owner] <= rank) & (rank < block.end[rows][self._owner])
        chosen = np.flatnonzero(ours & self._tracks["weights"].any(axis=1))
        self._batches = np.array_split(np.random.default_rng(block.seed).permutation(chosen), block.batches)

    def __getitem__(self, place: int) -> Batch | None:
        chunks, chosen = self._chunking.chunks, self._batches[place]
        if not len(chosen):
            return None
        owner = self._owner[chosen]
        tracks = {name: torch.from_numpy(track[chosen]) for name, track in self._tracks.items()}
        starts = (chosen - self._first_chunk[owner]) * chunks.frames - self._leads[owner] * self._chunking.subsample
        firsts = (starts // self._chunking.subsample).tolist()
        outputs = self._chunking.shape()[1]
        supervision = None
        if any(self._supervised):
            supervised = (self._supervised[number] for number in owner)
            supervision = [
                each and each.cut(first, first + outputs) for each, first in zip(supervised, firsts, strict=True)
            ]
        return Batch(
            supervision=supervision,
            ids=self._ids[owner].tolist(),
            texts=self._texts[owner].tolist(),
            features=torch.from_numpy(self._windows[chosen * chunks.frames + 2 * chunks.context * owner]),
            lengths=torch.full([len(chosen)], self._windows.shape[1]),
            starts=torch.from_numpy(starts),
            sources=torch.from_numpy(self._sources[owner]),
            **{name: track if track.is_floating_point() else track.long() for name, track in tracks.items()},  # type: ignore[arg-type]
        )


def _place_with_edges(features: np.ndarray, room: np.ndarray, start: int) -> None:
    """The first and last frames are repeated to fill the room."""
    room[:start] = features[0]
    room[start : start + len(features)] = features
    room[start + len(features) :] = features[-1]
