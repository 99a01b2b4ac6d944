"""Group the embeddings of a recording into speakers, without being told how many there are."""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy

SAME_SPEAKER_DISTANCE = 0.25
"""Groups are joined up to this mean cosine distance between their members."""
_MOST_CLUSTERED = 2000  # The distances between all pairs are held in memory.
_SMALLEST_SHARE, _FEWEST_MEMBERS, _ALWAYS_ENOUGH_MEMBERS = 0.02, 2, 8


def speaker_centres(embeddings: np.ndarray, distance: float = SAME_SPEAKER_DISTANCE) -> np.ndarray:
    """Return the mean embedding of each speaker. A very small group is noise or a cough, and is no speaker."""
    sample = embeddings[:: len(embeddings) // _MOST_CLUSTERED + 1]
    if len(sample) < 2:
        return sample
    groups = hierarchy.fcluster(hierarchy.linkage(sample, "average", "cosine"), distance, "distance")
    sizes = np.bincount(groups)
    fewest = min(np.clip(_SMALLEST_SHARE * len(sample), _FEWEST_MEMBERS, _ALWAYS_ENOUGH_MEMBERS), sizes.max())
    centres = np.stack([sample[groups == group].mean(axis=0) for group in np.flatnonzero(sizes >= fewest)])
    return centres / np.linalg.norm(centres, axis=1, keepdims=True)
