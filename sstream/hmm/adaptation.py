"""The models with which a speaker-adapted system estimates the fMLLR transform of a new speaker."""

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
    """The LDA+MLLT transform and the two GMMs that fMLLR estimation needs.

    `projection` is the LDA+MLLT transform of spliced frames. `adapted` models the projected features after each
    speaker's fMLLR transform. `unadapted` has the same Gaussians, estimated without fMLLR, like Kaldi's `final.alimdl`.
    """

    projection: np.ndarray
    adapted: Gmm
    unadapted: Gmm

    def view(self, projected: np.ndarray, transform: np.ndarray | None) -> tuple[Gmm, np.ndarray]:
        """Return the GMM and the features with which to score a speaker, whose `transform` may still be None."""
        return (self.unadapted, projected) if transform is None else (self.adapted, apply_affine(transform, projected))

    def statistics(
        self, projected: np.ndarray, transform: np.ndarray | None, pdfs: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the fMLLR statistics of frames that are aligned to `pdfs` and weighted by `weights`."""
        projected, pdfs = projected[weights > 0], pdfs[weights > 0]
        gmm, features = self.view(projected, transform)
        return fmllr_statistics(self.adapted, projected, gmm.posteriors(features, pdfs, weights[weights > 0]))

    def transform(self, statistics: np.ndarray | float) -> np.ndarray:
        """Estimate a speaker's fMLLR transform. Passing 0, for no statistics, gives the identity."""
        return estimate_fmllr(self._prior + statistics, len(self.projection))

    def whole(self, transform: np.ndarray | None) -> np.ndarray:
        """Return the single affine transform from spliced frames to adapted features: LDA+MLLT, then fMLLR."""
        return self.projection if transform is None else compose(transform, self.projection)

    @cached_property
    def _prior(self) -> np.ndarray:
        return prior_statistics(self.adapted, _PRIOR_FRAMES)
