"""A family is a kind of student, such as an LF-MMI network or a pretrained CTC model.

The recipe is the same for all families, and calls the family's methods where they differ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple

from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.models.hybrid import HybridModel
from sstream.models.model import AnyModel, Model
from sstream.pretrained.card import model_card
from sstream.pretrained.files import open_encoder
from sstream.recipe.config.config import Config
from sstream.recipe.cost import Cost
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.stream.source import Source
from sstream.train.settings import TrainSettings


class Seed(NamedTuple):
    """The first model, the labels of the transcribed speech if there is any, and the GMMs if the family has them."""

    model: Model
    transcribed: Layer | None
    gmm: HybridModel


class Student(NamedTuple):
    """A model trained on the untranscribed speech and on any transcribed speech, with the labels that it was given."""

    name: str
    model: Model
    transcribed: Layer | None
    labelled: Source


class Family(ABC, Generic[AnyModel]):
    """What the recipe needs from a family. The methods that have a default implementation are optional."""

    title: str
    first_step: str
    """How the plan of a run names the making of the seed."""
    finetunes: Sequence[str] = ()
    """The recognisers of the pretrained models that it fine-tunes."""
    uses_language_model: bool = True
    aligns_to_lattices: bool = False
    """Whether its alignments must come with a lattice of the other pronunciations that fit."""
    defaults: Mapping[str, Any] = {}
    """Dotted settings that take the place of the defaults of `Config`."""
    full_finetuning: Mapping[str, Any] = {}
    """Further defaults for `finetune.method=full`."""
    selection: Mapping[str, Any] = {}
    """Defaults for the selection. They depend on each other, so all are dropped if the user changes the selection."""
    fixed: Mapping[str, Any] = {}
    """Settings that the user cannot change."""
    unused: Sequence[str] = ()
    """Shell-style patterns of the settings that have no effect with this family."""

    @abstractmethod
    def check(self, config: Config) -> None:
        """Refuse settings that do not go with this family."""

    @abstractmethod
    def cost(self, run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> Cost:
        """Estimate what a run needs, given the hours of each corpus, and the hours that it decodes in all."""

    def awkward_audio(self, run: Run) -> Iterable[str]:
        """Give a sentence for each property of the audio that will make the result poor."""
        return ()

    @abstractmethod
    def seed_system(self, run: Run, inputs: Inputs) -> Seed:
        """Make the first model, without the untranscribed speech."""

    @abstractmethod
    def labels(self, run: Run, stage: str, model: AnyModel, role: str, words: Layer | None = None) -> Layer:
        """Turn the layer `words`, or else the transcripts of the corpus `role`, into labels for `model`."""

    @abstractmethod
    def lattices(self, run: Run, teacher: AnyModel, labels: Layer, decoded: Layer) -> Layer | None:
        """Return the layer whose lattices the loss needs beside the best paths and confidences in `labels`."""

    @abstractmethod
    def train(
        self, run: Run, name: str, model: AnyModel, sources: Sequence[Source], settings: TrainSettings, fresh: bool
    ) -> AnyModel:
        """Train `model` further. With `fresh`, a family that trains from scratch starts a new network for it."""

    def refine(
        self, run: Run, name: str, model: AnyModel, untranscribed: bool = False
    ) -> tuple[AnyModel, dict[str, Any]]:
        """Finish a trained model, as by sequence training. Return it and the `sequence` figures of results.json."""
        return model, {}

    def analyse(self, run: Run, seed: AnyModel, dev: Layer, student: Student | None) -> dict[str, Any]:
        """Return the figures of analysis.json, given the seed and its decoding of dev."""
        return {"confidences": {}}

    def save(
        self, run: Run, name: str, model: AnyModel, folder: Location, wer: Mapping[str, Mapping[str, float]]
    ) -> None:
        """Write one of the run's models for the user. `wer` has the error rates of them all."""
        model.save(folder)
        base = open_encoder(encoder) if (encoder := run.config.features.encoder) else None
        (folder / "README.md").write(model_card(model, base, name, wer, run.training_hours).encode())
