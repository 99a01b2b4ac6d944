"""Pre-training of a sigmoid network as a stack of restricted Boltzmann machines (Hinton, Osindero and Teh, 2006).

One step of contrastive divergence takes visible values v to hidden probabilities h, a sample of those back to the
expected v', and that to h'. The weights then move along <h vᵀ> - <h' v'ᵀ>. The first layer's visible units are
Gaussian with variance 1, and those of the others binary.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt

from sstream.models.network import SplicedNetwork
from sstream.settings import Settings
from sstream.stream.stream import Stream

BATCH_FRAMES = 100

_MOMENTUM = 0.9
_WEIGHT_DECAY = 2e-4
_INITIAL_SPREAD = 0.1
_RATE_SHARES = 0.5, 0.1  # of the nominal rate, at the start and at the end
_EXPLOSION = 2.0


class PretrainSettings(Settings):
    data: Literal["none", "transcribed", "all"] = "none"
    """The audio on which RBMs pre-train a sigmoid feed-forward network."""
    epochs: PositiveInt = 3
    """The number of epochs for each layer. The first layer gets twice as many."""
    learning_rate: PositiveFloat = 0.4
    """The learning rate of the RBMs with binary inputs, which are all but the first."""
    gaussian_learning_rate: PositiveFloat = 0.01
    """The learning rate of the first RBM, whose inputs are Gaussian."""


class Rbm:
    """A restricted Boltzmann machine, which trains the given `weights` and biases in place."""

    def __init__(
        self, weights: torch.Tensor, hidden_bias: torch.Tensor, visible_bias: torch.Tensor, gaussian: bool
    ) -> None:
        self.parameters, self._gaussian = (weights, hidden_bias, visible_bias), gaussian
        self._velocities = [torch.zeros_like(parameter) for parameter in self.parameters]

    def step(self, visible: torch.Tensor, rate: float) -> float:
        """Take one step of contrastive divergence, and return the mean squared error of the reconstruction."""
        weights, hidden_bias, visible_bias = self.parameters
        hidden = torch.addmm(hidden_bias, visible, weights.T).sigmoid_()
        rebuilt = torch.addmm(visible_bias, (torch.rand_like(hidden) < hidden).float(), weights)
        if not self._gaussian:
            rebuilt.sigmoid_()
        elif (growth := float(rebuilt.std() / visible.std())) > _EXPLOSION:
            for parameter, velocity in zip(self.parameters, self._velocities, strict=True):
                parameter /= growth
                velocity.zero_()
            return float((visible - rebuilt).square().mean())
        echo = torch.addmm(hidden_bias, rebuilt, weights.T).sigmoid_()
        correlation = (hidden.T @ visible).addmm_(echo.T, rebuilt, alpha=-1).div_(len(visible))
        weight_gradient = correlation.sub_(weights, alpha=_WEIGHT_DECAY)
        gradients = weight_gradient, (hidden - echo).mean(dim=0), (visible - rebuilt).mean(dim=0)
        for parameter, velocity, gradient in zip(self.parameters, self._velocities, gradients, strict=True):
            parameter += velocity.mul_(_MOMENTUM).add_(gradient, alpha=rate)
        return float((visible - rebuilt).square().mean())


@torch.no_grad()
def pretrain(
    network: SplicedNetwork, stream: Stream, settings: PretrainSettings, report: Callable[[float], object]
) -> list[list[float]]:
    """Train the hidden layers from the bottom up, on single frames. Returns each layer's error in each epoch."""
    errors: list[list[float]] = []
    device = network.log_priors.device
    for number, layer in enumerate(network.eval().hidden):
        epochs = settings.epochs if number else 2 * settings.epochs
        nominal = settings.learning_rate if number else settings.gaussian_learning_rate
        rbm, errors = None, [*errors, [0.0] * epochs]
        for epoch in range(epochs):
            stream.set_epoch(stream.epoch + 1)
            for batch in filter(lambda batch: batch.ids, stream):
                visible = network.hidden[:number](batch.features.to(device)).flatten(1)
                if rbm is None:
                    visible_bias = visible.mean(dim=0).logit(1e-4) if number else torch.zeros_like(visible[0])
                    linear = layer.linear
                    rbm = Rbm(linear.weight.normal_(0, _INITIAL_SPREAD), linear.bias.zero_(), visible_bias, not number)  # type: ignore[union-attr, operator]
                done = (epoch + batch.number / stream.batches) / epochs
                share = _RATE_SHARES[0] + done * (_RATE_SHARES[1] - _RATE_SHARES[0])
                errors[-1][epoch] += rbm.step(visible, nominal * share) / stream.batches
                report(number + done)
    return errors
