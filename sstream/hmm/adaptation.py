"""What a speaker-adapted system needs in order to find the transform of a new speaker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sstream.features.splice import apply_affine, compose
from sstream.hmm.fmllr import estimate_fmllr, fmllr_statistics, prior_statistics
from sstream.hmm.gmm import Gmm

_PRIOR_FRAMES = 200


@dataclass(frozen=True, eq=False)
class Adaptation:
    """`projection` is LDA and MLLT, on spliced frames. `adapted` is a GMM of what a speaker's transform makes of that.

    `unadapted` has the same Gaussians, estimated without those transforms.
    """

    projection: np.ndarray
    adapted: Gmm
    unadapted: Gmm

    def view(self, projected: np.ndarray, transform: np.ndarray | None) -> tuple[Gmm, np.ndarray]:
        """The model and features by which to judge a speaker, before and after there is a transform."""
        return (self.unadapted, projected) if transform is None else (self.adapted, apply_affine(transform, projected))

    def statistics(
        self, projected: np.ndarray, transform: np.ndarray | None, pdfs: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """What frames in the states `pdfs` add to their speaker's statistics."""
        projected, pdfs = projected[weights > 0], pdfs[weights > 0]
        gmm, features = self.view(projected, transform)
        return fmllr_statistics(self.adapted, projected, gmm.posteriors(features, pdfs, weights[weights > 0]))

    def transform(self, statistics: np.ndarray | float) -> np.ndarray:
        """With no statistics, which is 0, it is the identity."""
        return estimate_fmllr(self._prior + statistics, len(self.projection))

    def whole(self, transform: np.ndarray | None) -> np.ndarray:
        """From spliced frames to adapted features."""
        return self.projection if transform is None else compose(transform, self.projection)

    @cached_property
    def _prior(self) -> np.ndarray:
        return prior_statistics(self.adapted, _PRIOR_FRAMES)
