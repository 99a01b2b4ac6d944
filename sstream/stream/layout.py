"""How a window's utterances become batches. `buckets.py` and `chunks.py` are the two ways."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sstream.stream.batch import Batch
from sstream.stream.examples import Example


class Layout(NamedTuple):
    """A block is the utterances that must be read for some batches. Rows number the utterances of the window.

    For each batch: its `block`, and its `place` among that block's batches. For each row: its `speed`.
    """

    block: np.ndarray
    place: np.ndarray
    speed: np.ndarray
    blocks: Sequence[Block]


class Block(Protocol):
    @property
    def rows(self) -> np.ndarray: ...

    def fill(self, examples: Sequence[Example | None], sources: np.ndarray) -> Batches:
        """From an example and a source for each of `rows`. None stands for one that was skipped."""


class Batches(Protocol):
    def __getitem__(self, place: int, /) -> Batch | None:
        """None if nothing is left for it."""


class Batching(Protocol):
    @property
    def read_ahead_seconds(self) -> float: ...

    def count(self, counts: np.ndarray) -> int:
        """The batches of a window, from nothing but the number of utterances in each duration bin."""

    def arrange(self, seconds: np.ndarray, rng: np.random.Generator) -> Layout:
        """As many batches as `count` promised."""

    def shape(self) -> tuple[int, int]:
        """The frames and outputs of a filler's row."""
