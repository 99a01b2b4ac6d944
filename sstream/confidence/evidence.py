"""The inputs from which the confidences of one decoded utterance are computed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.lattice.lattice import Lattice, Scales

if TYPE_CHECKING:
    from sstream.confidence.calibration import Calibration


class Truth(NamedTuple):
    """The reference transcript and its forced alignment."""

    words: list[str]
    labels: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """An utterance's best path, and the optional inputs that the requested measures need.

    `starts` and `ends` are the frames of the `words`. `labels` has one label per frame, and `logposteriors` has the
    network's log-posterior of the best path's pdf at each frame.
    """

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
