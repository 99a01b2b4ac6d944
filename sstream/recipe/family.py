"""A family is one kind of student. The recipe is the same for all, and calls the family where they differ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from shard_tools.layer import Layer
from sstream.hmm.topologies import Topology
from sstream.lang.ngram import NgramModel
from sstream.models.model import Model
from sstream.recipe.config import Config
from sstream.recipe.run import Run
from sstream.recipe.training import Criterion
from sstream.stream.source import Source


class Family(Protocol):
    """The methods with a body are optional."""

    title: str
    topology: Topology
    defaults: Mapping[str, Any] = {}
    """Dotted settings that take the place of the defaults of `Config`."""
    selection: Mapping[str, Any] = {}
    """More such defaults. They depend on each other, so all are dropped if the user changes the selection."""
    fixed: Mapping[str, Any] = {}
    """Settings that the user cannot change."""
    unused: Sequence[str] = ()
    """Patterns, as in a shell, of the settings that have no effect."""

    def untrained_model(self, run: Run, gmm: Model, lm: NgramModel) -> Model:
        """Return a model with everything but its network: the features, the HMM and the graph."""

    def lattices(self, run: Run, teacher: Model, labels: Layer, decoded: Layer) -> Layer | None:
        """Return the layer whose lattices the loss needs beside the best paths and confidences in `labels`."""

    def check_layer(self, layer: Layer, model: Model) -> None:
        """Refuse a layer that `model` cannot be trained on."""

    def criterion(self, config: Config, sources: Sequence[Source]) -> Criterion:
        """Return the loss with which to train on these sources."""

    def refine(self, run: Run, name: str, model: Model, untranscribed: bool = False) -> tuple[Model, dict[str, Any]]:
        """Finish a trained model. Return it, and the figures that results.json gives under `sequence`."""
        return model, {}
