"""A family is a kind of acoustic model, such as cross-entropy or LF-MMI.

The recipe is the same for all families, and calls the family's methods where they differ.
"""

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
    """What the recipe needs from a family. The methods that have a default implementation are optional."""

    title: str
    topology: Topology
    defaults: Mapping[str, Any] = {}
    """Dotted settings that take the place of the defaults of `Config`."""
    selection: Mapping[str, Any] = {}
    """Defaults for the selection. They depend on each other, so all are dropped if the user changes the selection."""
    fixed: Mapping[str, Any] = {}
    """Settings that the user cannot change."""
    unused: Sequence[str] = ()
    """Shell-style patterns of the settings that have no effect with this family."""

    def untrained_model(self, run: Run, gmm: Model, lm: NgramModel) -> Model:
        """Return a model with everything but its network: the features, the HMM and the graph."""

    def lattices(self, run: Run, teacher: Model, labels: Layer, decoded: Layer) -> Layer | None:
        """Return the layer whose lattices the loss needs beside the best paths and confidences in `labels`."""

    def check_layer(self, layer: Layer, model: Model) -> None:
        """Refuse a layer that `model` cannot be trained on."""

    def criterion(self, config: Config, sources: Sequence[Source]) -> Criterion:
        """Return the loss with which to train on these sources."""

    def refine(self, run: Run, name: str, model: Model, untranscribed: bool = False) -> tuple[Model, dict[str, Any]]:
        """Finish a trained model, as by sequence training. Return it and the `sequence` figures of results.json."""
        return model, {}
