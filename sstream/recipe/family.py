"""A family is a kind of student, such as an LF-MMI network or a pretrained CTC model.

The recipe is the same for all families, and calls the family's methods where they differ.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.models.model import Model
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.stream.source import Source
from sstream.train.settings import TrainSettings


class Seed(NamedTuple):
    """The first model, the labels of the transcribed speech if there is any, and the GMMs if the family has them."""

    model: Model
    transcribed: Layer | None
    gmm: Model


class Student(NamedTuple):
    """A model trained on the untranscribed speech and on any transcribed speech, with the labels that it was given."""

    name: str
    model: Model
    transcribed: Layer | None
    labelled: Source


class Family(Protocol):
    """What the recipe needs from a family. The methods that have a default implementation are optional."""

    title: str
    aligns_to_lattices: bool = False
    """Whether its alignments must come with a lattice of the other pronunciations that fit."""
    defaults: Mapping[str, Any] = {}
    """Dotted settings that take the place of the defaults of `Config`."""
    selection: Mapping[str, Any] = {}
    """Defaults for the selection. They depend on each other, so all are dropped if the user changes the selection."""
    fixed: Mapping[str, Any] = {}
    """Settings that the user cannot change."""
    unused: Sequence[str] = ()
    """Shell-style patterns of the settings that have no effect with this family."""

    def seed_system(self, run: Run, inputs: Inputs) -> Seed:
        """Make the first model, without the untranscribed speech."""

    def labels(self, run: Run, stage: str, model: Model, role: str, words: Layer | None = None) -> Layer:
        """Turn the layer `words`, or else the transcripts of the corpus `role`, into labels for `model`."""

    def lattices(self, run: Run, teacher: Model, labels: Layer, decoded: Layer) -> Layer | None:
        """Return the layer whose lattices the loss needs beside the best paths and confidences in `labels`."""

    def train(
        self, run: Run, name: str, model: Model, sources: Sequence[Source], settings: TrainSettings, fresh: bool
    ) -> Model:
        """Train `model` further. With `fresh`, a family that trains from scratch starts a new network for it."""

    def refine(self, run: Run, name: str, model: Model, untranscribed: bool = False) -> tuple[Model, dict[str, Any]]:
        """Finish a trained model, as by sequence training. Return it and the `sequence` figures of results.json."""
        return model, {}

    def analyse(self, run: Run, seed: Model, dev: Layer, student: Student | None) -> dict[str, Any]:
        """Return the figures of analysis.json, given the seed and its decoding of dev."""
        return {"confidences": {}}

    def save(self, run: Run, name: str, model: Model, folder: Location, wer: Mapping[str, Mapping[str, float]]) -> None:
        """Write one of the run's models for the user. `wer` has the error rates of them all."""
        model.save(folder)
