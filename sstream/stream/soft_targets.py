"""Soft targets: the few tied states that a lattice finds likeliest at each frame."""

from __future__ import annotations

import numpy as np

from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.posteriors import frame_posteriors

CHOICES = 8


def soft_tracks(lattice: Lattice, scales: Scales, pdf_of_label: np.ndarray) -> dict[str, np.ndarray]:
    """Return the `CHOICES` likeliest tied states at each frame, and their posteriors renormalised to sum to 1."""
    posteriors = frame_posteriors(lattice, scales, pdf_of_label)
    targets, shares = _likeliest(
        posteriors.indptr.astype(np.int64), posteriors.indices.astype(np.int32), posteriors.data
    )
    return {"soft_targets": targets, "soft_shares": shares / shares.sum(axis=1, keepdims=True)}


def certain_tracks(targets: np.ndarray) -> dict[str, np.ndarray]:
    """Return hard targets in the format of `soft_tracks`, with all the probability on the first choice."""
    shares = np.zeros((len(targets), CHOICES), np.float32)
    shares[:, 0] = 1
    return {"soft_targets": np.repeat(targets[:, None], CHOICES, axis=1), "soft_shares": shares}


@kernel
def _likeliest(first: np.ndarray, pdfs: np.ndarray, posteriors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the top `CHOICES` columns and values in each row of a CSR matrix, in descending order of value."""
    targets = np.zeros((len(first) - 1, CHOICES), np.int32)
    shares = np.zeros((len(first) - 1, CHOICES), np.float32)
    for frame in range(len(targets)):
        for entry in range(first[frame], first[frame + 1]):
            place = CHOICES
            while place and shares[frame, place - 1] < posteriors[entry]:
                if place < CHOICES:
                    targets[frame, place] = targets[frame, place - 1]
                    shares[frame, place] = shares[frame, place - 1]
                place -= 1
            if place < CHOICES:
                targets[frame, place], shares[frame, place] = pdfs[entry], posteriors[entry]
    return targets, shares
