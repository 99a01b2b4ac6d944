"""Sequence training over lattices, as an objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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

_PARTS = {"cuda": 4}


class SequenceSettings(Settings):
    criterion: Literal["none", "mmi", "boosted_mmi", "mpe", "smbr", "nce"] = "smbr"
    """The criterion of sequence training, which follows seed training and re-tuning. LF-MMI has no such stage."""
    always_keep: bool = False
    """Keep the sequence-trained model even if it is worse on dev, in order to compare criteria."""
    epochs: PositiveInt = 4
    """The number of epochs over the transcribed speech."""
    learning_rate: PositiveFloat = 2e-4
    """The peak learning rate of Adam."""
    batch_seconds: PositiveFloat = 10
    """The seconds of audio in a batch, which holds whole utterances."""
    regenerate: bool = False
    """Make alignments and lattices again after each epoch."""
    numerator: Literal["alignment", "lattice"] = "alignment"
    """The numerator is the reference's best alignment, or a lattice of its alignments for forward-backward."""
    boost: NonNegativeFloat = 0.5
    """The boosting factor of boosted MMI, for each frame in a wrong phone."""
    frame_rejection: bool = True
    """In MMI, drop the frames whose reference state is not in the lattice."""
    one_silence_class: bool = True
    """In MPE and sMBR, treat all silence as one class. If false, silence never counts as correct."""
    add_reference: bool = False
    """Add the reference's path to a lattice that lacks it."""
    add_silence: bool = False
    """Add a silence arc beside each word of the lattice."""
    smoothing: float = Field(default=0.1, ge=0, lt=1)
    """The share of frame cross-entropy in the loss (F-smoothing)."""
    entropy_weight: NonNegativeFloat = 0.0
    """The weight of the untranscribed speech's lattice entropy, which is also minimised after re-tuning."""
    noise_samples: PositiveInt = 16
    """The number of paths that `nce` draws from the lattice."""
    noise_scale: NonNegativeFloat = 1.0
    """`nce` draws paths by their lattice posteriors raised to this power."""


class LatticeObjective(Objective):
    """Utterances with a reference are trained by the sequence criterion, and the others by lattice entropy."""

    def __init__(self, network: Network, hmm: Hmm, acoustic_scale: float, settings: SequenceSettings) -> None:
        super().__init__(network)
        self._losses = SequenceLosses(hmm, acoustic_scale, settings.one_silence_class)
        self._settings = settings

    def train(self, mode: bool = True) -> Self:
        """Keep dropout off, since the lattices hold the competing hypotheses of the network as it decodes."""
        super().train(mode)
        if isinstance(self.network, SplicedNetwork):
            self.network.eval()
        return self

    def collate(self, batch: Batch) -> Batch:
        return replace(batch, features=with_context(batch, self.network.context))

    def loss(self, batch: Batch) -> Outcome:
        """The lattices are on the CPU. It works on one part of the batch while a GPU scores the next."""
        assert batch.targets is not None
        lengths, targets, weights = batch.lengths.tolist(), batch.targets.cpu(), batch.weights.cpu()
        log_priors, logits, copies = self.network.log_priors.cpu(), [], []
        for features in batch.features.chunk(_PARTS.get(batch.features.device.type, 1)):
            logits.append(self.network(features))
            copies.append(_start_copy_to_host(logits[-1].log_softmax(dim=2) - self.network.log_priors))
        rows = (part[row] for part in (wait() for wait in copies) for row in range(len(part)))
        total, dropped = torch.zeros(()), 0
        for row, (lattices, loglikes) in enumerate(zip(batch.supervision or (), rows, strict=False)):
            frames = lengths[row]
            if lattices is None or lattices.denominator.state_frames()[-1] != frames:
                dropped += bool(weights[row].any())
                continue
            own = (x[:frames] for x in (loglikes, targets[row], weights[row]))
            total = total + self._loss(lattices, log_priors, *own).to(total)
        total = total.to(logits[0].device) + 0 * logits[0][0, 0, 0]  # It needs a gradient even if no row counts.
        return Outcome(total, right_weight(torch.cat(logits), batch), dropped)

    def _loss(
        self,
        lattices: LatticePair,
        log_priors: torch.Tensor,
        loglikes: torch.Tensor,
        targets: torch.Tensor,
        weights: torch.Tensor,
    ) -> torch.Tensor:
        settings, losses, (denominator, numerator) = self._settings, self._losses, lattices
        if numerator is None:
            return settings.entropy_weight * losses.entropy(scale_gradient(loglikes, weights), denominator)
        kept = weights
        if settings.frame_rejection and settings.criterion in ("mmi", "boosted_mmi"):
            kept = weights * torch.from_numpy(losses.has_reference(denominator, targets.numpy())).to(weights)
        arguments = scale_gradient(loglikes, kept), denominator, numerator
        loss = {
            "mmi": lambda: losses.mmi(*arguments),
            "boosted_mmi": lambda: losses.mmi(*arguments, settings.boost),
            "mpe": lambda: losses.mpe(*arguments),
            "smbr": lambda: losses.smbr(*arguments),
            "nce": lambda: losses.nce(*arguments, settings.noise_samples, settings.noise_scale),
        }[settings.criterion]()
        frames: torch.Tensor | int = 0
        if settings.smoothing:
            frames = weighted_cross_entropy(loglikes + log_priors, targets, weights)
        return (1 - settings.smoothing) * loss.to(loglikes) + settings.smoothing * frames


def _start_copy_to_host(tensor: torch.Tensor) -> Callable[[], torch.Tensor]:
    """Return a function that waits for this copy alone, and not for the work that the device is given later."""
    if not tensor.is_cuda:
        return tensor.cpu
    copy, copied = tensor.to("cpu", non_blocking=True), torch.cuda.current_stream(tensor.device).record_event()

    def wait() -> torch.Tensor:
        copied.synchronize()
        return copy

    return wait
