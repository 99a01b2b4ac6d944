"""Batches of whole utterances of about one length."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from shard_tools.durations import EDGES, duration_bins
from sstream.stream.batch import Batch
from sstream.stream.examples import Example
from sstream.stream.layout import Layout

MAX_PADDING = 0.1

_FILLER_OUTPUTS = 100
_READ_AHEAD_SECONDS = 2000
_CLOSING_FRAMES = 10


def bucket_sizes(counts: np.ndarray, batch_seconds: float) -> Iterator[tuple[int, int]]:
    """Runs of (utterances in a batch, such batches), for utterances taken from the longest down.

    Each is taken to be as long as its bin allows when filling, and as short when reckoning the padding. So no batch
    is over `batch_seconds` or `MAX_PADDING`, except that an utterance too long for any batch comes alone.
    """
    size = room = 0
    longest = spare = 0.0
    for number in np.flatnonzero(counts)[::-1].tolist():
        waiting, upper, lower = int(counts[number]), EDGES[number], EDGES[max(number - 1, 0)]
        if size:
            gain = lower - (1 - MAX_PADDING) * longest
            taken = min(waiting, room - size, waiting if gain >= 0 else int(spare / -gain))
            size, waiting, spare = size + taken, waiting - taken, spare + taken * gain
            if not waiting:
                continue
            yield size, 1
        longest, room = upper, max(int(batch_seconds / upper), 1)
        yield room, waiting // room
        size = waiting % room
        spare = size * (lower - (1 - MAX_PADDING) * longest)
    yield size, int(size > 0)


class _Bucket(NamedTuple):
    rows: np.ndarray
    draws_out: bool

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> list[Batch | None]:
        kept = [example for example in examples if example]
        if not kept:
            return [None]
        if self.draws_out:
            longest = max(kept, key=lambda example: len(example.features))
            kept = [_draw_out(example, len(longest.features), len(longest.tracks["weights"])) for example in kept]
        supervised = [e.supervised and e.supervised.cut(0, len(e.tracks["weights"])) for e in kept]
        tracks = {name: _stack([example.tracks[name] for example in kept]) for name in kept[0].tracks}
        return [
            Batch(
                ids=[example.id for example in kept],
                texts=[example.text for example in kept],
                features=_stack([example.features for example in kept]),
                lengths=torch.tensor([len(example.features) for example in kept]),
                starts=torch.zeros(len(kept), dtype=torch.int64),
                sources=torch.from_numpy(sources[[example is not None for example in examples]]),
                supervision=supervised if any(supervised) else None,
                **tracks,  # type: ignore[arg-type]
            )
        ]


@dataclass(frozen=True)
class Buckets:
    """All utterances of a batch get the same one of `speeds`, so that they stay of one length."""

    batch_seconds: float
    subsample: int
    speeds: tuple[float, ...]
    even_lengths: str | None = None

    @property
    def read_ahead_seconds(self) -> float:
        return max(_READ_AHEAD_SECONDS, 2 * self.batch_seconds)

    def count(self, counts: np.ndarray) -> int:
        return sum(batches for _, batches in self._sizes(counts))

    def arrange(self, seconds: np.ndarray, rng: np.random.Generator) -> Layout:
        bins = duration_bins(seconds)
        sizes = np.repeat(*np.array(list(self._sizes(np.bincount(bins, minlength=len(EDGES))))).T)
        order, speed = np.lexsort((rng.random(len(bins)), -bins)), np.empty(len(bins))
        speed[order] = np.repeat(rng.choice(self.speeds, len(sizes)), sizes)
        buckets = [_Bucket(rows, self.even_lengths == "silence") for rows in np.split(order, np.cumsum(sizes)[:-1])]
        for bucket in buckets if self.even_lengths == "speed" else ():
            speed[bucket.rows] *= seconds[bucket.rows] / seconds[bucket.rows].mean()
        return Layout(rng.permutation(len(sizes)), np.zeros(len(sizes), np.int64), speed, buckets)

    def shape(self) -> tuple[int, int]:
        return _FILLER_OUTPUTS * self.subsample, _FILLER_OUTPUTS

    def _sizes(self, counts: np.ndarray) -> Iterator[tuple[int, int]]:
        return bucket_sizes(counts, self.batch_seconds * min(self.speeds))


def _draw_out(example: Example, frames: int, outputs: int) -> Example:
    """Its closing frames, which are taken to be silence, go back and forth until it has that length."""
    if not (own := len(example.features)):
        return example
    closing = example.features[-_CLOSING_FRAMES:]
    features = np.concatenate(
        [example.features, np.pad(closing, ((0, frames - own), (0, 0)), "symmetric")[len(closing) :]]
    )
    tracks = {name: track[np.minimum(np.arange(outputs), len(track) - 1)] for name, track in example.tracks.items()}
    return example._replace(
        features=features, tracks=tracks, supervised=example.supervised and example.supervised.stretched(outputs)
    )


def _stack(arrays: list[np.ndarray]) -> torch.Tensor:
    dtype = np.int64 if arrays[0].dtype.kind == "i" else np.float32
    padded = np.zeros((len(arrays), max(1, *map(len, arrays)), *arrays[0].shape[1:]), dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return torch.from_numpy(padded)
