"""The settings of the whole recipe, with their defaults."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pydantic import Field, NonNegativeInt

from shard_tools.errors import InputError
from sstream.features.settings import FeatureSettings
from sstream.hmm.bootstrap import GmmSettings
from sstream.models.network import NetworkSettings
from sstream.recipe.selection import SelectionSettings
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.train.lfmmi import LfmmiSettings
from sstream.train.objectives import CriterionSettings
from sstream.train.rbm import PretrainSettings
from sstream.train.sequence import SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings

# About 20 minutes of speech. LF-MMI beats cross-entropy with that much, and loses with five minutes.
LFMMI_FROM_WORDS = 3000

# With LF-MMI, these take the place of the defaults that the classes have.
LFMMI_SELECTION = {"selection.unit": "frame", "selection.exponent": 1.0}
LFMMI_DEFAULTS = {
    "retune": False,
    "network.kind": "tdnnf",
    "network.layers": 7,
    "search.beam": 12.0,
    "search.lattice_beam": 5.0,
    "search.max_active": 3000,
    "train.seed.batch_frames": 1200,
    "train.seed.learning_rate": 0.003,
    "train.seed.augment.band_masks": 1,
    "train.initial.batch_frames": 1200,
    "train.initial.learning_rate": 0.003,
    "train.initial.augment.band_masks": 1,
}


class CombineSettings(Settings):
    model: str | None = Field(default=None, description="A second teacher: a model's folder, or `gmm` for this run's.")
    weight: float = Field(default=0.3, gt=0, lt=1, description="Of its lattices in the union.")


class TrainStages(Settings):
    seed: TrainSettings = TrainSettings()
    initial: TrainSettings = TrainSettings()
    retune: TrainSettings = TrainSettings(epochs=2, learning_rate=5e-4)


class Config(Settings):
    seed: NonNegativeInt = Field(default=0, description="The source of all randomness.")
    rounds: NonNegativeInt = Field(
        default=2,
        description="Of labelling and training, at most: they stop when dev stops gaining. 0 is the seed alone.",
    )
    realignments: NonNegativeInt = Field(
        default=0, description="Times the seed realigns its speech and is trained anew."
    )
    retune: bool = Field(default=True, description="End by re-tuning on the transcribed speech alone.")
    oracle: bool = Field(default=True, description="Train the oracle if there is --oracle-text. A sweep turns it off.")
    features: FeatureSettings = FeatureSettings(kind="mfcc", bins=23, transform="fmllr")
    gmm: GmmSettings = GmmSettings()
    network: NetworkSettings = NetworkSettings()
    pretrain: PretrainSettings = PretrainSettings()
    criterion: CriterionSettings = CriterionSettings()
    search: SearchSettings = SearchSettings()
    selection: SelectionSettings = SelectionSettings()
    combine: CombineSettings = CombineSettings()
    train: TrainStages = TrainStages()
    sequence: SequenceSettings = SequenceSettings()
    lfmmi: LfmmiSettings = LfmmiSettings()
    runtime: RuntimeSettings = RuntimeSettings()

    @property
    def needs_frames(self) -> bool:
        """Whether it names a method that LF-MMI lacks."""
        stages = (stage.two_outputs or stage.schedule == "halving" for _, stage in self.train)
        return bool(self.network.module or self.selection.soft_targets or self.pretrain.data != "none" or any(stages))

    def check_together(self) -> None:
        network, selection = self.network, self.selection
        two_outputs = any(stage.two_outputs for _, stage in self.train)
        if self.pretrain.data != "none" and (network.kind, network.activation, network.module) != (
            "feedforward",
            "sigmoid",
            None,
        ):
            raise InputError("pre-training needs network.kind=feedforward and network.activation=sigmoid")
        if self.criterion.kind == "nce" and (selection.soft_targets or two_outputs):
            raise InputError("the criterion nce goes with neither soft targets nor two output layers")
        if self.criterion.kind == "lfmmi" and self.needs_frames:
            raise InputError(
                "LF-MMI goes with none of network.module, soft targets, two outputs, halving and pre-training"
            )
        if self.combine.model and (
            selection.name not in (None, "word") or selection.unit == "frame" or selection.soft_targets
        ):
            raise InputError(
                "a combination has only the confidence `word`, for words or sentences, and no soft targets"
            )


def describe(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each setting's dotted key, value and meaning."""
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        if isinstance(value, Settings):
            yield from describe(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value, field.description or ""
