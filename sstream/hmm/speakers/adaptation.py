"""The models with which a speaker-adapted system estimates the fMLLR transform of a new speaker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sstream.features.splice import apply_affine, compose
from sstream.hmm.gmm import Gmm
from sstream.hmm.speakers.fmllr import estimate_fmllr, fmllr_statistics, prior_statistics, recentred
from sstream.hmm.speakers.subspace import estimate_in_subspace

# A full transform is pulled towards the identity, or else towards the estimate in the subspace, by this many frames.
_IDENTITY_FRAMES, _SUBSPACE_FRAMES = 200, 300


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The LDA+MLLT transform and the two GMMs that fMLLR estimation needs.

    `projection` is the LDA+MLLT transform of spliced frames. `adapted` models the projected features after each
    speaker's fMLLR transform. `unadapted` has the same Gaussians, estimated without fMLLR, like Kaldi's `final.alimdl`.
    `directions` span the subspace in which speakers differ. Without them, a transform needs about a minute of speech.
    """

    projection: np.ndarray
    adapted: Gmm
    unadapted: Gmm
    directions: np.ndarray | None = None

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

    def transform(self, statistics: np.ndarray | float, is_last_pass: bool = True) -> np.ndarray:
        """Estimate a speaker's fMLLR transform. Passing 0, for no statistics, gives the identity.

        Before the last pass, the estimate stays in the subspace. A full transform would fit the errors of the first
        hypothesis, and the next pass would then repeat them.
        """
        dimension = len(self.projection)
        if self.directions is None or not isinstance(statistics, np.ndarray):
            return estimate_fmllr(self._identity_prior + statistics, dimension)
        rough = estimate_in_subspace(statistics, self.directions)
        if not is_last_pass:
            return rough
        prior = recentred(self._identity_prior * (_SUBSPACE_FRAMES / _IDENTITY_FRAMES), rough)
        return estimate_fmllr(prior + statistics, dimension)

    def whole(self, transform: np.ndarray | None) -> np.ndarray:
        """Return the single affine transform from spliced frames to adapted features: LDA+MLLT, then fMLLR."""
        return self.projection if transform is None else compose(transform, self.projection)

    @cached_property
    def _identity_prior(self) -> np.ndarray:
        return prior_statistics(self.adapted, _IDENTITY_FRAMES)
