"""Histograms as short text for manifests: `BIN:COUNT` for each bin that is not empty."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def encode_counts(bins: np.ndarray) -> str:
    """Return the histogram of `bins`, which holds the bin number of each item, as text."""
    return " ".join(f"{number}:{count}" for number, count in zip(*np.unique(bins, return_counts=True), strict=True))


def decode_counts(text: str, size: int) -> np.ndarray:
    """Parse the text that `encode_counts` wrote into an array of `size` counts."""
    pairs = np.array(text.replace(":", " ").split(), np.int64)
    counts = np.zeros(size, np.int64)
    counts[pairs[::2]] = pairs[1::2]
    return counts


def add_summaries(summaries: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Add up nested dictionaries whose values are numbers or histograms."""
    totals: dict[str, Any] = {}
    for summary in summaries:
        _add(totals, summary)
    return {key: _as_stored(total) for key, total in totals.items()}


def _add(totals: dict[str, Any], summary: Mapping[str, Any]) -> None:
    for key, value in summary.items():
        if isinstance(value, Mapping):
            _add(totals.setdefault(key, {}), value)
        elif isinstance(value, str):
            pairs, counts = np.array(value.replace(":", " ").split(), np.int64), totals.get(key, np.zeros(0, np.int64))
            totals[key] = np.bincount(pairs[::2], pairs[1::2], len(counts)).astype(np.int64)
            totals[key][: len(counts)] += counts
        else:
            totals[key] = totals.get(key, 0) + value


def _as_stored(total: Any) -> Any:
    if isinstance(total, np.ndarray):
        return " ".join(f"{number}:{total[number]}" for number in np.flatnonzero(total))
    return {key: _as_stored(value) for key, value in total.items()} if isinstance(total, dict) else total
