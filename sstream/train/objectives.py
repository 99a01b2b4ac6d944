"""An objective is a network together with a criterion.

A new criterion is a class here, which calls a plain function in `criteria/`.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from pydantic import PositiveInt
from torch import nn

from sstream.criteria.cross_entropy import soft_cross_entropy, weighted_cross_entropy
from sstream.criteria.graph_logprob import has_kernels
from sstream.criteria.noise_contrastive import noise_contrastive
from sstream.models.network import Network, SplicedNetwork
from sstream.settings import Settings
from sstream.stream.batch import Batch


class CriterionSettings(Settings):
    kind: str = "auto"
    """The loss: cross-entropy per `frame`, `state` or `phone`; `nce`; or `lfmmi`. `auto` chooses LF-MMI with 3,000
    transcribed words or more, and else `frame`. --finetune chooses `ctc` or `whisper`.
    """
    noise_samples: PositiveInt = 64
    """The number of noise labels that `nce` draws. All frames of a batch share them."""


class Outcome(NamedTuple):
    """A batch's weighted loss, the total weight of its correctly classified frames, and its count of pathless rows."""

    loss: torch.Tensor
    right: torch.Tensor
    dropped: int | torch.Tensor = 0


class Objective(nn.Module, ABC):
    """Maps a batch to an `Outcome`: `collate` runs in loader workers, and `loss` on the device.

    Any extra parameters are trained with the network's, and dropped afterwards.
    """

    row_frames: int | None = None
    """The length of each row, if threads can share out the rows. The loss must then be a sum over the rows, and all
    random numbers must come from `random_draws`."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    @property
    def needs_graph_batches(self) -> bool:
        """Whether `collate` must lay graphs out for the device's kernels. A loader worker may ask this."""
        return has_kernels(next(self.parameters()).device)

    @property
    def context(self) -> int:
        """The frames that `loss` needs on each side of those that it scores."""
        return self.network.context

    def collate(self, batch: Batch) -> Batch:
        """Do the work that needs no weights and no random numbers. A subclass of `Batch` can carry its results."""
        return batch

    @abstractmethod
    def loss(self, batch: Any, /) -> Outcome:
        """Return the outcome of a collated batch, which lies on the network's device."""

    def forward(self, batch: Batch) -> Outcome:
        return self.loss(batch)

    def constrain(self) -> None:
        """Restore any constraint on the weights. The trainer calls this after each update."""
        self.network.constrain()


class TrainsFewWeights(Objective, ABC):
    """An objective whose network is mostly frozen. Its checkpoints hold only the weights that are trained."""

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return {name: parameter.detach() for name, parameter in self.named_parameters() if parameter.requires_grad}

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = False, assign: bool = False) -> Any:
        return super().load_state_dict(state_dict, strict, assign)


class CrossEntropy(Objective):
    def loss(self, batch: Batch) -> Outcome:
        assert batch.targets is not None
        logits = self.logits(batch)
        if batch.soft_targets is None or batch.soft_shares is None:
            loss = weighted_cross_entropy(logits, batch.targets, batch.weights)
        else:
            loss = soft_cross_entropy(logits, batch.soft_targets, batch.soft_shares, batch.weights)
        return Outcome(loss, right_weight(logits, batch))

    def logits(self, batch: Batch) -> torch.Tensor:
        return self.network(batch.features)


class TwoOutputs(CrossEntropy):
    """Only the first source trains the network's own output layer. The others train a second one (Su and Xu, 2015)."""

    network: SplicedNetwork

    def __init__(self, network: SplicedNetwork) -> None:
        super().__init__(network)
        self.second = copy.deepcopy(network.output)

    def logits(self, batch: Batch) -> torch.Tensor:
        hidden = self.network.hidden(batch.features)
        return torch.where((batch.sources == 0)[:, None, None], self.network.output(hidden), self.second(hidden))


class NoiseContrastive(Objective):
    """Noise-contrastive estimation, which computes only the outputs of the targets and of the noise labels.

    A frame counts as right if its target scores above all the noise labels.
    """

    network: SplicedNetwork
    noise: torch.Tensor

    def __init__(self, network: SplicedNetwork, noise: torch.Tensor, samples: int) -> None:
        super().__init__(network)
        self.register_buffer("noise", noise.float())
        self.samples, self.normalizer = samples, nn.Parameter(torch.zeros(1))

    def loss(self, batch: Batch) -> Outcome:
        hidden = self.network.hidden(batch.features)
        output = self.network.output
        targets = batch.targets
        drawn = torch.multinomial(self.noise, self.samples, replacement=True)
        log_noise = self.noise.log()
        bias = output.bias + self.normalizer
        true = (hidden * nn.functional.embedding(targets, output.weight)).sum(dim=-1) + bias[targets]  # type: ignore[arg-type]
        false = nn.functional.linear(hidden, output.weight[drawn], bias[drawn])
        loss = noise_contrastive(true, false, log_noise[targets], log_noise[drawn], batch.weights)
        return Outcome(loss, (batch.weights * (true.detach() + 1e-4 >= false.detach().amax(dim=-1))).sum())


def right_weight(logits: torch.Tensor, batch: Batch) -> torch.Tensor:
    """Return the total weight of the frames whose target has the highest logit."""
    assert batch.targets is not None
    scores = logits.detach()
    return (batch.weights * (scores.gather(-1, batch.targets[..., None])[..., 0] == scores.amax(dim=-1))).sum()


def with_context(batch: Batch, context: int) -> torch.Tensor:
    """Pad whole utterances with `context` copies of their first and last frames, as decoding does."""
    frames = torch.arange(-context, batch.features.shape[1] + context, device=batch.features.device)
    at = torch.minimum(frames, batch.lengths[:, None] - 1).clamp(min=0)
    return batch.features[torch.arange(len(at), device=at.device)[:, None], at]
