"""Decide from matched fingerprints which utterances are duplicates, and which leak into other speech."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sstream.surveying.matching import Matches

_COVERED_SHARE, _WHOLE_SHARE = 0.5, 0.9


def find_leaks(pairs: np.ndarray, protected: int) -> dict[int, int]:
    """Map each utterance that shares any audio with one of the first `protected` to the one with the most of it."""
    across = pairs[(pairs["first"] < protected) & (pairs["second"] >= protected)]
    across = across[np.argsort(across["frames"], kind="stable")]
    return dict(zip(across["second"].tolist(), across["first"].tolist(), strict=True))


def find_duplicates(matches: Matches, ranks: np.ndarray) -> dict[int, int]:
    """Map each duplicate to the utterance that is kept in its place. A lower rank is kept rather than a higher one.

    An utterance is a duplicate if over half of its sound is in utterances that are kept. A negative rank takes no part.
    """
    pairs = matches.pairs[np.minimum(ranks[matches.pairs["first"]], ranks[matches.pairs["second"]]) >= 0]
    best_copy = _best_whole_copies(pairs, matches.loud, ranks)
    shared = defaultdict[int, dict[int, int]](dict)
    for first, second, frames in zip(
        best_copy[pairs["first"]].tolist(), best_copy[pairs["second"]].tolist(), pairs["frames"].tolist(), strict=True
    ):
        if first != second:
            better, worse = sorted((first, second), key=ranks.__getitem__)
            shared[worse][better] = max(frames, shared[worse].get(better, 0))
    duplicates: dict[int, int] = {}
    for number in sorted(shared, key=ranks.__getitem__):
        kept = {other: frames for other, frames in shared[number].items() if other not in duplicates}
        if sum(kept.values()) > _COVERED_SHARE * matches.loud[number]:
            duplicates[number] = max(kept, key=kept.__getitem__)
    copies = np.flatnonzero(best_copy != np.arange(len(ranks)))
    return duplicates | {
        copy: duplicates.get(best, best) for copy, best in zip(copies.tolist(), best_copy[copies].tolist(), strict=True)
    }


def _best_whole_copies(pairs: np.ndarray, loud: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the best of each utterance's whole copies, or itself. Not all copies are matched with each other."""
    whole = pairs[pairs["frames"] >= _WHOLE_SHARE * np.maximum(loud[pairs["first"]], loud[pairs["second"]])]
    links = scipy.sparse.coo_array((np.ones(len(whole)), (whole["first"], whole["second"])), (len(ranks),) * 2)
    groups, best_first = connected_components(links, directed=False)[1], np.argsort(ranks, kind="stable")
    return np.asarray(best_first[np.unique(groups[best_first], return_index=True)[1]][groups])
