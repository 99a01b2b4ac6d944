"""The settings of the whole recipe, with their defaults."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pydantic import Field, NonNegativeInt

from shard_tools.errors import InputError
from sstream.confidence.measures import MEASURES
from sstream.features.settings import FeatureSettings
from sstream.hmm.bootstrap import GmmSettings
from sstream.lang.text_settings import TextSettings
from sstream.models.network import NetworkSettings
from sstream.recipe.config.selection import SelectionSettings
from sstream.recipe.vocabulary import VocabularySettings
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.train.finetuning import FinetuneSettings
from sstream.train.lfmmi import LfmmiSettings
from sstream.train.objectives import CriterionSettings
from sstream.train.rbm import PretrainSettings
from sstream.train.sequence import SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings


class CombineSettings(Settings):
    model: str | None = None
    """A second teacher to combine with the first: a model's folder, or `gmm` for this run's GMM system."""
    weight: float = Field(default=0.3, gt=0, lt=1)
    """The weight of the second teacher's lattices in the combination."""


class TrainStages(Settings):
    seed: TrainSettings = TrainSettings()
    initial: TrainSettings = TrainSettings()
    retune: TrainSettings = TrainSettings(epochs=2, learning_rate=5e-4)


class Config(Settings):
    seed: NonNegativeInt = 0
    """The seed of all random choices."""
    rounds: NonNegativeInt = 2
    """The most rounds of labelling and training. They stop when dev stops improving. 0 trains only the seed model."""
    realignments: NonNegativeInt = 0
    """How many times the seed model realigns the transcribed speech and is trained anew."""
    warm_start: bool = False
    """The student starts from the seed's network, and not from new weights."""
    retune: bool = True
    """End by re-tuning on the transcribed speech alone."""
    oracle: bool = True
    """Train the oracle model if --oracle-text is given. A sweep turns this off."""
    text: TextSettings = TextSettings()
    vocabulary: VocabularySettings = VocabularySettings()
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
    finetune: FinetuneSettings = FinetuneSettings()
    runtime: RuntimeSettings = RuntimeSettings()

    @property
    def cross_entropy_methods(self) -> list[str]:
        """The keys of the settings that ask for a method which only cross-entropy training has."""
        asked = {"network.module": bool(self.network.module), "selection.soft_targets": self.selection.soft_targets}
        asked["pretrain.data"] = self.pretrain.data != "none"
        for name, stage in self.train:
            asked[f"train.{name}.two_outputs"] = stage.two_outputs
            asked[f"train.{name}.schedule"] = stage.schedule == "halving"
        return [key for key, is_asked in asked.items() if is_asked]

    def check_together(self) -> None:
        """Refuse settings that are each valid but cannot be combined."""
        network, selection = self.network, self.selection
        two_outputs = any(stage.two_outputs for _, stage in self.train)
        is_sigmoid_stack = (network.kind, network.activation, network.module) == ("feedforward", "sigmoid", None)
        if self.pretrain.data != "none" and not is_sigmoid_stack:
            raise InputError("pre-training needs network.kind=feedforward and network.activation=sigmoid")
        if self.criterion.kind == "nce" and (selection.soft_targets or two_outputs):
            raise InputError("the criterion nce goes with neither soft targets nor two output layers")
        if self.criterion.kind == "lfmmi" and self.cross_entropy_methods:
            raise InputError(f"LF-MMI does not go with the method that {self.cross_entropy_methods[0]} asks for")
        changes_speed = any(stage.augment.speeds != (1.0,) for _, stage in self.train)
        if self.features.encoder and (changes_speed or self.lfmmi.supervision == "whole_speed"):
            raise InputError("an encoder's features are computed once, so the speed of the audio cannot be changed")
        if self.features.kind == "waveform":
            raise InputError("features.kind=waveform is for a Stream. To train a network on waveforms, use --finetune")
        if (self.criterion.kind in ("ctc", "whisper")) != (self.finetune.model is not None):
            raise InputError("the criteria ctc and whisper, and no others, train a pretrained model: use --finetune")
        if self.finetune.model and (self.features.encoder or self.combine.model or selection.soft_targets):
            raise InputError("--finetune goes with neither --encoder, combine.model nor selection.soft_targets")
        if self.finetune.model and selection.name in MEASURES:
            raise InputError(f"a pretrained model does not give the confidence {selection.name}")
        needs_more = selection.name not in (None, "word") or selection.unit == "frame" or selection.soft_targets
        if self.combine.model and needs_more:
            raise InputError("a combination has only the confidence `word`, for words or sentences; no soft targets")


def describe(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Yield each setting's dotted key, value and description."""
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        if isinstance(value, Settings):
            yield from describe(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value, " ".join((field.description or "").split())
