"""How a layer stores confidences: a column `NAME_confidences` with a value per word or frame, and histograms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pyarrow as pa

from shard_tools.counts import decode_counts
from shard_tools.layer import Layer, Row
from sstream.confidence.histogram import BINS, bin_of, count_confidences
from sstream.progress import note
from sstream.ragged import offsets
from sstream.status import Status

# What a layer records under `confidences`: for each name, "word" or "frame".
Levels = Mapping[str, str]

DECODED_CONFIDENCES = {"sound": "word", "word": "word", "frame": "frame"}  # the first of a level is its default
WORD_CONFIDENCE = {"word": "word"}  # One confidence, which is named `word` and has a value for each word.
_CERTAIN = 0.99999
_note_once = cache(note)
UNITS = {"word": ("word", "sentence"), "frame": ("frame",)}


def column(name: str) -> str:
    return f"{name}_confidences"


def confidence_fields(levels: Levels) -> dict[str, pa.DataType]:
    return {column(name): pa.list_(pa.float32()) for name in levels}


def sentence_means(confidences: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return each sentence's mean word confidence, or 0 if it has no words. `first` holds the sentences' offsets."""
    counts = np.diff(first)
    return np.bincount(np.repeat(np.arange(len(counts)), counts), confidences, len(counts)) / np.maximum(counts, 1)


def summarize_confidences(rows: Sequence[Row], levels: Levels) -> dict[str, dict[str, str]]:
    """Return a histogram for each confidence and unit, over the rows that can be trained on."""
    found: dict[str, dict[str, str]] = {}
    for name, level in levels.items():
        lists = [row[column(name)] for row in rows if row["status"] == Status.OK]
        values = np.concatenate([[], *lists]).astype(np.float32)
        found[name] = {level: count_confidences(values)}
        if level == "word":
            first = offsets(np.array([len(words) for words in lists], np.int64))
            found[name]["sentence"] = count_confidences(sentence_means(values, first))
    return found


def warn_if_all_certain(layer: Layer, name: str, unit: str) -> None:
    """Warn if every confidence is 1, as when each lattice has one path. Usually the first shard settles it."""
    certain_bin, first = bin_of(np.array(_CERTAIN)), layer.commit(layer.corpus.shards[0]).summary
    if decode_counts(first["confidences"][name][unit], BINS)[:certain_bin].any():
        return
    if (counts := confidence_counts(layer, name, unit)).any() and not counts[:certain_bin].any():
        advice = "Widen the lattice beam" if layer.kind == "decoded" else "Use a source that gives confidences"
        _note_once(f"All {name} confidences in {layer.location} are 1, so selection has nothing to go on. {advice}")


def confidence_counts(layer: Layer, name: str, unit: str) -> np.ndarray:
    """Return the histogram of one confidence over a whole layer."""
    return decode_counts(layer.totals()["confidences"][name][unit], BINS)
