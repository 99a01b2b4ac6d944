"""The confidences that can be added to a decoded layer. To add one, list a function of `Evidence` in `MEASURES`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.confidence import calibration, frames, network, oracle, segments
from sstream.confidence.columns import DECODED_CONFIDENCES
from sstream.confidence.evidence import Evidence


class Measure(NamedTuple):
    """A confidence measure. `compute` returns a number from 0 to 1 for each word or frame, as `level` says.

    `needs` names the optional fields of `Evidence` that `compute` reads.
    """

    level: str
    compute: Callable[[Evidence], np.ndarray]
    needs: tuple[str, ...]


MEASURES = {
    "scaled_frame": Measure("frame", frames.scaled_frame_confidences, ("lattice",)),
    "network": Measure("word", network.network_word, ("logposteriors",)),
    "network_sentence": Measure("word", network.network_sentence, ("logposteriors",)),
    "state": Measure("frame", segments.state_confidences, ("logposteriors",)),
    "phone": Measure("frame", segments.phone_confidences, ("logposteriors",)),
    "calibrated_word": Measure("word", calibration.calibrated_word, ("calibration",)),
    "calibrated_frame": Measure("frame", calibration.calibrated_frame, ("calibration", "lattice")),
    "oracle_sentence": Measure("word", oracle.oracle_sentence, ("truth",)),
    "oracle_word": Measure("word", oracle.oracle_word, ("truth",)),
    "oracle_phone": Measure("frame", oracle.oracle_phone, ("truth",)),
    "oracle_state": Measure("frame", oracle.oracle_state, ("truth",)),
}
LEVELS = DECODED_CONFIDENCES | {name: measure.level for name, measure in MEASURES.items()}


def needs(names: Iterable[str]) -> set[str]:
    """Return the optional fields of `Evidence` that the named confidences need. An unknown name is an error."""
    for name in (names := list(names)):
        if name not in LEVELS:
            raise InputError(f"there is no confidence {name!r}: choose from {', '.join(LEVELS)}")
    return {need for name in names if name in MEASURES for need in MEASURES[name].needs}
