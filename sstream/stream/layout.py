"""The interface by which the utterances of a window, a group of shards that are shuffled together, become batches.

`buckets.py` and `chunks.py` are the two implementations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sstream.stream.batch import Batch
from sstream.stream.examples import Example


class Layout(NamedTuple):
    """The plan of a window's batches. A row is the index of an utterance in the window.

    For each batch, `block` is its index into `blocks`, and `place` its index among the batches of that block. For each
    row, `speed` is the factor of its speed perturbation.
    """

    block: np.ndarray
    place: np.ndarray
    speed: np.ndarray
    blocks: Sequence[Block]


class Block(Protocol):
    """The utterances, `rows`, that are read together to make one or more batches."""

    @property
    def rows(self) -> np.ndarray: ...

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> Batches:
        """Make the block's batches from an example and a source number for each row. A skipped example is None."""


class Batches(Protocol):
    def __getitem__(self, place: int, /) -> Batch | None:
        """Return the block's batch number `place`, or None if no data is left for that batch."""


class Batching(Protocol):
    """A policy for grouping a window's utterances into batches."""

    @property
    def read_ahead_seconds(self) -> float:
        """How many seconds of speech may be read ahead of the consumer."""

    def count(self, counts: np.ndarray) -> int:
        """Return a window's number of batches, given only the number of utterances in each duration bin."""

    def arrange(self, seconds: np.ndarray, rng: np.random.Generator) -> Layout:
        """Plan the batches for utterances of these durations. There must be exactly as many batches as `count` says."""

    def shape(self) -> tuple[int, int]:
        """Return the input and output frames of a filler: the batch of weight 0 that replaces an empty batch."""
