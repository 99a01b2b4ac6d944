"""The columns of layers that hold words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.layer import Row
from sstream.confidence.columns import DECODED_CONFIDENCES, WORD_CONFIDENCE, confidence_fields
from sstream.features.settings import FRAME_SECONDS
from sstream.status import Status

STATUS_COLUMNS = {"id": pa.string(), "status": pa.string()}
INTEGERS = pa.list_(pa.int32())
WORD_COLUMNS = STATUS_COLUMNS | {"words": pa.list_(pa.string()), "word_starts": INTEGERS, "word_ends": INTEGERS}
ALIGNMENT_COLUMNS = WORD_COLUMNS | {"alignment": INTEGERS}
_LATTICE_COLUMNS = {"lattice_beam": pa.float32(), "lattice": pa.binary(), "frame_costs": pa.binary()}
WORDS_SCHEMA = pa.schema(WORD_COLUMNS | confidence_fields(WORD_CONFIDENCE))
DECODED_SCHEMA = pa.schema(ALIGNMENT_COLUMNS | confidence_fields(DECODED_CONFIDENCES) | _LATTICE_COLUMNS)


def words_row(words: Sequence[str], starts: Any, ends: Any, confidences: Any) -> Row:
    """Make a row from times in seconds. Every word gets at least one frame, and none overlaps the next."""
    start_frames, end_frames = (np.rint(np.asarray(times) / FRAME_SECONDS).astype(np.int32) for times in (starts, ends))
    # Push each start to at least one frame after the previous word's start.
    order = np.arange(len(words), dtype=np.int32)
    start_frames = np.maximum.accumulate(start_frames - order) + order
    end_frames = np.maximum(end_frames, start_frames + 1)
    end_frames[:-1] = np.minimum(end_frames[:-1], start_frames[1:])
    return {
        "status": Status.OK if words else Status.EMPTY,
        "words": list(words),
        "word_starts": start_frames,
        "word_ends": end_frames,
        "word_confidences": np.asarray(confidences, np.float32),
    }
