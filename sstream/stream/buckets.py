"""Batches of whole utterances of about the same length."""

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
from sstream.stream.words import stack_words

MAX_PADDING = 0.1

_FILLER_OUTPUTS = 100
_READ_AHEAD_SECONDS = 2000
_CLOSING_FRAMES = 10


def bucket_sizes(counts: np.ndarray, batch_seconds: float) -> Iterator[tuple[int, int]]:
    """Yield pairs of (batch size, number of such batches), for utterances taken from the longest down.

    `counts` is the number of utterances in each duration bin. An utterance counts as the longest that its bin allows
    when a batch is filled, and as the shortest when the padding is estimated. So no batch exceeds `batch_seconds` or
    `MAX_PADDING`, except that an utterance too long for any batch comes alone. `slack` is the seconds of padding that
    the unfinished batch can still afford.
    """
    size = capacity = 0
    longest = slack = 0.0
    for number in np.flatnonzero(counts)[::-1].tolist():
        waiting, upper, lower = int(counts[number]), EDGES[number], EDGES[max(number - 1, 0)]
        if size:
            slack_each = lower - (1 - MAX_PADDING) * longest
            taken = min(waiting, capacity - size, waiting if slack_each >= 0 else int(slack / -slack_each))
            size, waiting, slack = size + taken, waiting - taken, slack + taken * slack_each
            if not waiting:
                continue
            yield size, 1
        longest, capacity = upper, max(int(batch_seconds / upper), 1)
        yield capacity, waiting // capacity
        size = waiting % capacity
        slack = size * (lower - (1 - MAX_PADDING) * longest)
    yield size, int(size > 0)


class _Bucket(NamedTuple):
    """A `Block` that makes a single batch of whole utterances."""

    rows: np.ndarray
    pad_with_silence: bool

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> list[Batch | None]:
        kept = [example for example in examples if example]
        if not kept:
            return [None]
        if self.pad_with_silence:
            longest = max(kept, key=lambda example: len(example.features))
            kept = [
                _pad_with_silence(example, len(longest.features), len(longest.tracks["weights"])) for example in kept
            ]
        supervised = [e.supervised and e.supervised.cut(0, len(e.tracks["weights"])) for e in kept]
        tracks = {name: _stack([example.tracks[name] for example in kept]) for name in kept[0].tracks}
        if words := [example.words for example in kept if example.words]:
            tracks |= stack_words(words)
        batch = Batch(
            ids=[example.id for example in kept],
            texts=[example.text for example in kept],
            features=_stack([example.features for example in kept]),
            lengths=torch.tensor([len(example.features) for example in kept]),
            starts=torch.zeros(len(kept), dtype=torch.int64),
            sources=torch.from_numpy(sources[[example is not None for example in examples]]),
            supervision=supervised if any(supervised) else None,
            **tracks,  # type: ignore[arg-type]
        )
        return [batch]


@dataclass(frozen=True)
class Buckets:
    """The `Batching` that makes batches of whole utterances.

    All utterances of a batch get the same one of `speeds`, so that their lengths stay alike. `even_lengths` makes their
    lengths equal, by appending "silence" or by adjusting each utterance's "speed".
    """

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
        if self.even_lengths == "speed":
            for bucket in buckets:
                speed[bucket.rows] *= seconds[bucket.rows] / seconds[bucket.rows].mean()
        return Layout(rng.permutation(len(sizes)), np.zeros(len(sizes), np.int64), speed, buckets)

    def shape(self) -> tuple[int, int]:
        return _FILLER_OUTPUTS * self.subsample, _FILLER_OUTPUTS

    def _sizes(self, counts: np.ndarray) -> Iterator[tuple[int, int]]:
        return bucket_sizes(counts, self.batch_seconds * min(self.speeds))


def _pad_with_silence(example: Example, frames: int, outputs: int) -> Example:
    """Lengthen an example to `frames` by mirroring its closing frames, which are taken to be silence.

    The last target and weight are repeated up to `outputs`.
    """
    if not (length := len(example.features)):
        return example
    closing = example.features[-_CLOSING_FRAMES:]
    padding = np.pad(closing, ((0, frames - length), (0, 0)), "symmetric")[len(closing) :]
    tracks = {name: track[np.minimum(np.arange(outputs), len(track) - 1)] for name, track in example.tracks.items()}
    supervised = example.supervised and example.supervised.stretched(outputs)
    return example._replace(features=np.concatenate([example.features, padding]), tracks=tracks, supervised=supervised)


def _stack(arrays: list[np.ndarray]) -> torch.Tensor:
    """Pad arrays with zeros to the same length, and stack them as an int64 or float32 tensor."""
    dtype = np.int64 if arrays[0].dtype.kind == "i" else np.float32
    padded = np.zeros((len(arrays), max(1, *map(len, arrays)), *arrays[0].shape[1:]), dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return torch.from_numpy(padded)
