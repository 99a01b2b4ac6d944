"""Sequence-discriminative losses of one utterance, over a lattice of competing hypotheses.

A path's log-probability is the acoustic scale κ times its log-likelihoods under the present network, minus its graph
costs.

    MMI            log Σ_den P - log Σ_num P
    boosted MMI    MMI with each competing path's P multiplied by exp(b × its frames in a wrong phone)
    MPE, sMBR      the expected number of frames in a wrong phone (MPE) or a wrong tied state (sMBR)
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
    """The lattice criteria for one HMM. Each takes the network's `loglikes` [frames, pdfs] for one utterance.

    `denominator` holds the competing hypotheses. `numerator` is the reference: one aligned path, or a lattice of its
    alignments. With `one_silence_class`, MPE and sMBR count any silence as correct where the reference has a silence.
    Without it, they never count silence as correct.
    """

    hmm: Hmm
    acoustic_scale: float = 0.1
    one_silence_class: bool = True

    def mmi(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, boost: float = 0.0) -> torch.Tensor:
        competing = self._logprobs(loglikes, denominator)
        if boost:
            correct = self._occupancies(loglikes, numerator, self.hmm.transitions.phone)
            correct[:, self.hmm.transitions.phone[~self.hmm.is_speech]] = 1
            wrong = denominator.arc_frames - sum_along_arcs(denominator, correct, self.hmm.transitions.phone)
            competing = competing + torch.from_numpy(boost * wrong)
        return log_total(competing, denominator) - log_total(self._logprobs(loglikes, numerator), numerator)

    def mpe(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice) -> torch.Tensor:
        return self._expected_errors(loglikes, denominator, numerator, self._phone_classes)

    def smbr(self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice) -> torch.Tensor:
        return self._expected_errors(loglikes, denominator, numerator, self._state_classes)

    def entropy(self, loglikes: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        logprobs = self._logprobs(loglikes, lattice)
        return log_total(logprobs, lattice) - expected(logprobs, logprobs, lattice)

    def nce(
        self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, samples: int, noise_scale: float
    ) -> torch.Tensor:
        """Return the noise-contrastive loss of the reference against `samples` paths drawn from the denominator.

        Paths are drawn by their stored probability to the power `noise_scale`, so 0 draws them uniformly. The
        utterance's normaliser is the total of the stored lattice, so the model starts out normalised.
        """
        scales = Scales(self.acoustic_scale)
        stored, stored_reference = (torch.from_numpy(-each.costs(scales)) for each in (denominator, numerator))
        uniforms = torch.rand(samples, dtype=torch.float64).numpy()
        arcs, paths, noise_total = sample_paths(denominator, -noise_scale * stored.numpy(), uniforms)

        def sum_by_path(values: torch.Tensor) -> torch.Tensor:
            return values.new_zeros(samples).index_add(0, torch.from_numpy(paths), values[arcs])

        normalizer = log_total(stored, denominator)
        return noise_contrastive(
            log_total(self._logprobs(loglikes, numerator), numerator) - normalizer,
            sum_by_path(self._logprobs(loglikes, denominator)) - normalizer,
            noise_scale * log_total(stored_reference, numerator) - noise_total,
            noise_scale * sum_by_path(stored) - noise_total,
            torch.ones(()),
        )

    def has_reference(self, denominator: Lattice, pdfs: np.ndarray) -> np.ndarray:
        """For each frame, tell whether any path is in the reference's tied state, `pdfs[frame]`.

        Frame rejection drops the frames where no path is.
        """
        present = spread_over_arcs(denominator, np.ones(denominator.arcs), self.hmm.transitions.pdf, self.hmm.pdfs)
        return present[np.arange(len(pdfs)), pdfs] > 0

    def _logprobs(self, loglikes: torch.Tensor, lattice: Lattice) -> torch.Tensor:
        """Return each arc's log-probability under the present network."""
        acoustics = arc_loglikes(loglikes, lattice, self.hmm.transitions.pdf)
        return self.acoustic_scale * acoustics - torch.from_numpy(lattice.graph_cost.astype(np.float64))

    def _expected_errors(
        self, loglikes: torch.Tensor, denominator: Lattice, numerator: Lattice, classes: np.ndarray
    ) -> torch.Tensor:
        """Return the expected number of frames in a wrong class. `classes` maps each label to its class."""
        correct = self._occupancies(loglikes, numerator, classes)
        if not self.one_silence_class:
            correct[:, 0] = 0
        wrong = denominator.arc_frames - sum_along_arcs(denominator, correct, classes)
        return expected(self._logprobs(loglikes, denominator), torch.from_numpy(wrong), denominator)

    def _occupancies(self, loglikes: torch.Tensor, numerator: Lattice, classes: np.ndarray) -> np.ndarray:
        """Return the reference's posterior of each class at each frame, as [frames, classes], without a gradient."""
        acoustic_cost = -arc_loglikes(loglikes.detach(), numerator, self.hmm.transitions.pdf).numpy()
        posteriors = arc_posteriors(numerator._replace(acoustic_cost=acoustic_cost), Scales(self.acoustic_scale))
        return spread_over_arcs(numerator, posteriors, classes, classes.max() + 1)

    @cached_property
    def _phone_classes(self) -> np.ndarray:
        """Each label's class for MPE: its phone, or 0 for silence."""
        return np.where(self.hmm.is_speech, self.hmm.transitions.phone, 0).astype(np.int32)

    @cached_property
    def _state_classes(self) -> np.ndarray:
        """Each label's class for sMBR: its tied state plus 1, or 0 for silence."""
        return np.where(self.hmm.is_speech, self.hmm.transitions.pdf + 1, 0).astype(np.int32)


def scale_gradient(values: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Return `values` [..., pdfs] unchanged, but multiply each frame's gradient by its weight in the backward pass."""
    return torch.lerp(values.detach(), values, weights[..., None].to(values))
