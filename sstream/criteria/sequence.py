"""Sequence-discriminative losses of one utterance, over a lattice of competing hypotheses.

A path's log-probability is κ times its log-likelihoods under the present network, less its graph costs.

    MMI            log Σ_den P - log Σ_num P
    boosted MMI    the same, each competing path raised by exp(b × its frames in a wrong phone)
    MPE, sMBR      the expected frames in a wrong phone, or tied state
    entropy        -Σ P log P over the paths, which needs no reference
    NCE            the loss of telling the reference from paths drawn from the lattice
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from sstream.criteria.lattice_sums import arc_loglikes, expected, log_total
from sstream.criteria.noise_contrastive import noise_contrastive
from sstream.hmm.hmm import Hmm
from sstream.lattice.frame_sums import spread_over_arcs, sum_along_arcs
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.posteriors import arc_posteriors
from sstream.lattice.sampling import sample_paths


@dataclass(frozen=True)
class SequenceLosses:
    """A `numerator` is the reference: one aligned path, or a lattice of its alignments.

    With `one_silence_class`, any silence is right where the reference has one. Without, silence is never right.
    """

    hmm: Hmm
    acoustic_scale: float = 0.1
    one_silence_class: bool = True

    def mmi(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, boost: float = 0.0) -> torch.Tensor:
        competing = self._logprobs(loglikes, denominator)
        if boost:
            right = self._occupancies(loglikes, numerator, self.hmm.transitions.phone)
            right[:, self.hmm.transitions.phone[~self.hmm.is_speech]] = 1
            wrong = denominator.arc_frames - sum_along_arcs(denominator, right, self.hmm.transitions.phone)
            competing = competing + torch.from_numpy(boost * wrong)
        return log_total(competing, denominator) - log_total(self._logprobs(loglikes, numerator), numerator)

    def mpe(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice) -> torch.Tensor:
        return self._risk(loglikes, denominator, numerator, self._phone_classes)

    def smbr(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice) -> torch.Tensor:
        return self._risk(loglikes, denominator, numerator, self._state_classes)

    def entropy(self, loglikes: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        logprobs = self._logprobs(loglikes, lattice)
        return log_total(logprobs, lattice) - expected(logprobs, logprobs, lattice)

    def nce(
        self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, samples: int, noise_scale: float
    ) -> torch.Tensor:
        """Noise paths have their stored probability to the power `noise_scale`, so 0 draws them evenly.

        The utterance's normaliser is that of the stored lattice, so the model starts out normalised.
        """
        stored, stored_truth = (
            torch.from_numpy(-each.costs(Scales(self.acoustic_scale))) for each in (denominator, numerator)
        )
        arcs, paths, noise_total = sample_paths(
            denominator, -noise_scale * stored.numpy(), torch.rand(samples, dtype=torch.float64).numpy()
        )

        def of_paths(values: torch.Tensor) -> torch.Tensor:
            return values.new_zeros(samples).index_add(0, torch.from_numpy(paths), values[arcs])

        normalizer = log_total(stored, denominator)
        return noise_contrastive(
            log_total(self._logprobs(loglikes, numerator), numerator) - normalizer,
            of_paths(self._logprobs(loglikes, denominator)) - normalizer,
            noise_scale * log_total(stored_truth, numerator) - noise_total,
            noise_scale * of_paths(stored) - noise_total,
            torch.ones(()),
        )

    def has_reference(self, denominator: Lattice, pdfs: np.ndarray) -> np.ndarray:
        """For each frame, whether some path is in the reference's tied state. Frame rejection drops the others."""
        present = spread_over_arcs(denominator, np.ones(denominator.arcs), self.hmm.transitions.pdf, self.hmm.pdfs)
        return present[np.arange(len(pdfs)), pdfs] > 0

    def _logprobs(self, loglikes: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        acoustics = arc_loglikes(loglikes, lattice, self.hmm.transitions.pdf)
        return self.acoustic_scale * acoustics - torch.from_numpy(lattice.graph_cost.astype(np.float64))

    def _risk(
        self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, classes: np.ndarray
    ) -> torch.Tensor:
        right = self._occupancies(loglikes, numerator, classes)
        right[:, 0] *= self.one_silence_class
        wrong = denominator.arc_frames - sum_along_arcs(denominator, right, classes)
        return expected(self._logprobs(loglikes, denominator), torch.from_numpy(wrong), denominator)

    def _occupancies(self, loglikes: torch.Tensor, numerator: Lattice, classes: np.ndarray) -> np.ndarray:
        """[frames, classes]: the reference's probability of being in each. No gradient passes through it."""
        refreshed = numerator._replace(
            acoustic_cost=-arc_loglikes(loglikes.detach(), numerator, self.hmm.transitions.pdf).numpy()
        )
        return spread_over_arcs(
            numerator, arc_posteriors(refreshed, Scales(self.acoustic_scale)), classes, classes.max() + 1
        )

    @cached_property
    def _phone_classes(self) -> np.ndarray:
        """Class 0 is silence, here and for states."""
        return np.where(self.hmm.is_speech, self.hmm.transitions.phone, 0).astype(np.int32)

    @cached_property
    def _state_classes(self) -> np.ndarray:
        return np.where(self.hmm.is_speech, self.hmm.transitions.pdf + 1, 0).astype(np.int32)


def scale_gradient(values: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """The same values [..., pdfs], through which each frame's gradient is multiplied by its weight."""
    return torch.lerp(values.detach(), values, weights[..., None].to(values))
