"""Metrics of how well confidences separate right from wrong words or frames."""

from __future__ import annotations

from typing import Any

import numpy as np

_CURVE_POINTS = 50
_CALIBRATION_BINS = 10
_LIMIT = 1e-5


def selection_curve(confidences: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the error rate among the n most confident items, for each n. Tied items share their mean error."""
    _, group, counts = np.unique(-confidences, return_inverse=True, return_counts=True)
    wrong = np.repeat(np.bincount(group, 1.0 - right) / counts, counts)
    return np.cumsum(wrong) / np.arange(1, len(wrong) + 1)


def normalized_cross_entropy(confidences: np.ndarray, right: np.ndarray) -> float | None:
    """Return the normalised cross entropy (NCE), or None if all items are right or all are wrong.

    1 is perfect, 0 is no better than knowing the overall accuracy, and a value below 0 is worse than that.
    """

    def cross_entropy(probabilities: Any) -> float:
        clipped = np.clip(np.asarray(probabilities, np.float64), _LIMIT, 1 - _LIMIT)
        return -float(np.mean(np.where(right, np.log(clipped), np.log1p(-clipped))))

    return 1 - cross_entropy(confidences) / cross_entropy(right.mean()) if 0 < right.mean() < 1 else None


def judge(confidences: np.ndarray, right: np.ndarray) -> dict[str, Any]:
    """Return the quality metrics of `confidences`, given which items are `right`.

    `curve` samples the selection curve, and `area` is the area under that curve. `nce` is the normalised cross entropy.
    `calibration` has (mean confidence, accuracy) for each tenth of the items, sorted by confidence.
    """
    curve = selection_curve(confidences, right)
    order = np.argsort(confidences, kind="stable")
    at = np.ceil(np.arange(1, _CURVE_POINTS + 1) * len(curve) / _CURVE_POINTS).astype(np.int64) - 1
    groups = np.array_split(order, min(_CALIBRATION_BINS, len(order)))
    nce = normalized_cross_entropy(confidences, right)
    return {
        "area": round(float(curve.mean()), 4),
        "nce": nce and round(nce, 3),
        "curve": curve[at].round(4).tolist(),
        "calibration": [[round(float(values[group].mean()), 4) for values in (confidences, right)] for group in groups],
    }
