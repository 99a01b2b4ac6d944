"""Shuffled mini-batches of frames, from corpora of any size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.stream.order import interleave, mix_shards
from sstream.stream.source import Example, ShardExamples, Source, check_targets

_OPEN_SHARDS = 64


class FrameBatch(NamedTuple):
    """Features [chunks, context + frames + context, dimension]; targets and weights [chunks, frames].

    `progress` is the share of the epoch before this batch.
    """

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    progress: float


@dataclass(frozen=True)
class FrameStream:
    """Cuts utterances into chunks, and shuffles them in a buffer of `buffer_frames` plus one utterance.

    Every frame with weight comes once an epoch for each repeat of its source. Chunks with no weight are left out.
    With `chunk_frames` 1, single frames are shuffled.
    """

    sources: Sequence[Source]
    hmm: Hmm
    seed: int
    context: int
    chunk_frames: int
    batch_frames: int
    buffer_frames: int

    def __post_init__(self) -> None:
        for source in self.sources:
            check_targets(source.targets, self.hmm)

    def epoch(self, number: int) -> Iterator[FrameBatch]:
        rng = np.random.default_rng([self.seed, number])
        buffer: list[Example] = []
        frames, drained = 0, 0.0
        for example, progress in self._examples(rng):
            buffer.append(self._pad(example, int(rng.integers(self.chunk_frames))))
            frames += len(buffer[-1].weights)
            if frames >= self.buffer_frames:
                yield from self._drain(buffer, drained, progress, rng)
                frames, drained = 0, progress
        if buffer:
            yield from self._drain(buffer, drained, 1.0, rng)

    def _examples(self, rng: np.random.Generator) -> Iterator[tuple[Example, float]]:
        sources = [source for source in self.sources for _ in range(source.repeats)]
        order = interleave([len(source.targets.corpus.shards) for source in sources], rng)
        shards = [(sources[group], sources[group].targets.corpus.shards[item]) for group, item in order]
        total, seconds = sum(shard.seconds for _, shard in shards), 0.0
        opened: dict[int, ShardExamples] = {}
        for at, row, is_last in mix_shards([shard.utterances for _, shard in shards], _OPEN_SHARDS, rng):
            if at not in opened:
                opened[at] = ShardExamples(*shards[at], self.hmm)
            examples = opened.pop(at) if is_last else opened[at]
            seconds += examples.seconds(row)
            if example := examples.get(row):
                yield example, min(seconds / total, 1.0)

    def _pad(self, example: Example, lead: int) -> Example:
        """Add context and fill up whole chunks. A random `lead` moves the chunk edges from epoch to epoch."""
        before, after = self.context + lead, self.context + -(lead + len(example.weights)) % self.chunk_frames
        return Example(
            np.pad(example.features, ((before, after), (0, 0)), "edge"),
            np.pad(example.targets, (before, after)),
            np.pad(example.weights, (before, after)),
        )

    def _drain(self, buffer: list[Example], begin: float, end: float, rng: np.random.Generator) -> Iterator[FrameBatch]:
        """Empty the buffer into batches, whose progress runs from `begin` to `end`."""
        edges = np.cumsum([0, *(len(example.weights) for example in buffer)])
        features, targets, weights = (np.concatenate(column) for column in zip(*buffer, strict=True))
        buffer.clear()
        starts = np.concatenate(
            [np.arange(low + self.context, high - self.context, self.chunk_frames) for low, high in pairwise(edges)]
        )
        inner, outer = (np.arange(self.chunk_frames), np.arange(-self.context, self.chunk_frames + self.context))
        starts = rng.permutation(starts[weights[starts[:, None] + inner].any(axis=1)])
        count = min(max(round(len(starts) * self.chunk_frames / self.batch_frames), 1), len(starts))
        for number, chosen in enumerate(np.array_split(starts[:, None], count)):
            progress = begin + (end - begin) * number / count
            yield FrameBatch(
                features[chosen + outer], targets[chosen + inner].astype(np.int64), weights[chosen + inner], progress
            )
