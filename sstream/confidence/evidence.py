"""All that a confidence may look at for one decoded utterance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.lattice.lattice import Lattice, Scales

if TYPE_CHECKING:
    from sstream.confidence.calibration import Calibration


class Truth(NamedTuple):
    """The true words, and their forced alignment."""

    words: list[str]
    labels: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """The best path, and what its measures have asked for. `logposteriors` are the network's, along that path."""

    hmm: Hmm
    words: list[str]
    starts: np.ndarray
    ends: np.ndarray
    labels: np.ndarray
    word_confidences: np.ndarray
    scales: Scales = Scales()
    lattice_scale: float = 1.0
    cased_words: frozenset[str] = frozenset()
    lattice: Lattice | None = None
    logposteriors: np.ndarray | None = None
    truth: Truth | None = None
    calibration: Calibration | None = None

    @property
    def pdfs(self) -> np.ndarray:
        return self.hmm.transitions.pdf[self.labels]
