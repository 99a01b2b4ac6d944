"""Sequence training over lattices, as an objective."""

from __future__ import annotations

from typing import Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from sstream.criteria.cross_entropy import weighted_cross_entropy
from sstream.criteria.sequence import SequenceLosses, scale_gradient
from sstream.hmm.hmm import Hmm
from sstream.models.network import Network, SplicedNetwork
from sstream.settings import Settings
from sstream.stream.batch import Batch
from sstream.stream.supervision import LatticePair
from sstream.train.objectives import Objective, Outcome, right_weight, with_context


class SequenceSettings(Settings):
    criterion: Literal["none", "mmi", "boosted_mmi", "mpe", "smbr", "nce"] = Field(
        default="smbr", description="Of the stages after the seed's training and after re-tuning. LF-MMI has none."
    )
    always_keep: bool = Field(default=False, description="Keep a stage that worsens dev, so as to compare criteria.")
    epochs: PositiveInt = Field(default=4, description="Over the transcribed speech.")
    learning_rate: PositiveFloat = Field(default=2e-4, description="The peak, for Adam.")
    batch_seconds: PositiveFloat = Field(default=10, description="Of whole utterances.")
    regenerate: bool = Field(default=False, description="Make alignments and lattices again after each epoch.")
    numerator: Literal["alignment", "lattice"] = Field(
        default="alignment", description="The reference's best path, or forward-backward over all of them."
    )
    boost: NonNegativeFloat = Field(default=0.5, description="Of boosted MMI, for each frame in a wrong phone.")
    frame_rejection: bool = Field(default=True, description="In MMI, drop frames whose reference the lattice lacks.")
    one_silence_class: bool = Field(default=True, description="In MPE and sMBR. Without it, silence is never right.")
    add_reference: bool = Field(default=False, description="Add the reference's path to a lattice that lacks it.")
    add_silence: bool = Field(default=False, description="Add a silence beside each word of the lattice.")
    smoothing: float = Field(default=0.1, ge=0, lt=1, description="F-smoothing: the share of frame cross-entropy.")
    entropy_weight: NonNegativeFloat = Field(
        default=0.0, description="After re-tuning, also minimise the lattice entropy of the untranscribed speech."
    )
    noise_samples: PositiveInt = Field(default=16, description="For `nce`: paths drawn from the lattice.")
    noise_scale: NonNegativeFloat = Field(default=1.0, description="They follow its posteriors to this power.")


class LatticeObjective(Objective):
    """Rows with a reference get the criterion, and the others lattice entropy."""

    def __init__(self, network: Network, hmm: Hmm, acoustic_scale: float, settings: SequenceSettings) -> None:
        super().__init__(network)
        self._losses = SequenceLosses(hmm, acoustic_scale, settings.one_silence_class)
        self._settings = settings

    def train(self, mode: bool = True) -> Self:
        """Without dropout, since the lattices hold the rivals of the network as it decodes."""
        super().train(mode)
        if isinstance(self.network, SplicedNetwork):
            self.network.eval()
        return self

    def forward(self, batch: Batch) -> Outcome:
        assert batch.targets is not None
        logits = self.network(with_context(batch, self.network.context))
        loglikes = logits.log_softmax(dim=2) - self.network.log_priors
        total = 0 * logits[0, 0, 0]
        dropped = 0
        for row, lattices in enumerate(batch.supervision or ()):
            frames = int(batch.lengths[row])
            if lattices is None or lattices.denominator.state_frames()[-1] != frames:
                dropped += bool(batch.weights[row].any())
                continue
            rows = (x[row, :frames] for x in (loglikes, batch.targets, batch.weights))
            total = total + self._loss(lattices, *rows).to(total)
        return Outcome(total, right_weight(logits, batch), dropped)

    def _loss(
        self, lattices: LatticePair, loglikes: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor
    ) -> torch.Tensor:
        settings, losses, (denominator, numerator) = self._settings, self._losses, lattices
        if numerator is None:
            return settings.entropy_weight * losses.entropy(scale_gradient(loglikes, weights), denominator)
        kept = weights
        if settings.frame_rejection and settings.criterion in ("mmi", "boosted_mmi"):
            kept = weights * torch.from_numpy(losses.has_reference(denominator, targets.cpu().numpy())).to(weights)
        arguments = scale_gradient(loglikes, kept), denominator, numerator
        loss = {
            "mmi": lambda: losses.mmi(*arguments),
            "boosted_mmi": lambda: losses.mmi(*arguments, settings.boost),
            "mpe": lambda: losses.mpe(*arguments),
            "smbr": lambda: losses.smbr(*arguments),
            "nce": lambda: losses.nce(*arguments, settings.noise_samples, settings.noise_scale),
        }[settings.criterion]()
        frames = (
            weighted_cross_entropy(loglikes + self.network.log_priors, targets, weights) if settings.smoothing else 0
        )
        return (1 - settings.smoothing) * loss.to(loglikes) + settings.smoothing * frames
