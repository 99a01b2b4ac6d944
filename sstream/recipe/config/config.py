"""The settings of the whole recipe, with their defaults."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import Field, NonNegativeInt

from shard_tools.errors import InputError
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings
from sstream.hmm.bootstrap import GmmSettings
from sstream.lang.ngrams.arpa import MAX_ORDER
from sstream.lang.text_settings import TextSettings
from sstream.models.network import NetworkSettings
from sstream.recipe.config.selection import SelectionSettings
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.train.finetuning import FinetuneSettings
from sstream.train.lfmmi import LfmmiSettings
from sstream.train.objectives import CriterionSettings
from sstream.train.rbm import PretrainSettings
from sstream.train.sequence import SequenceSettings
from sstream.train.settings import RuntimeSettings, TrainSettings
from sstream.train.upper_layers import UnfreezeSettings


class VocabularySettings(Settings):
    units: Literal["auto", "words", "subwords"] = "auto"
    """What the language model and the graph are built over. With neither --lexicon nor --lm, `auto` takes subwords if
    over 5% of dev's words are unknown."""
    merges: NonNegativeInt | None = None
    """The most subwords of two or more characters. By default, the number that predicts dev's text best."""
    order: int | None = Field(default=None, ge=1, le=MAX_ORDER)
    """The order of the n-gram that spells unknown words. By default, the one that predicts dev's text best."""
    add_words: bool = True
    """Add to a --lexicon the words of the transcripts, --lm-text and --lm that it lacks, pronounced like its own."""
    unknown_words: Literal["auto", "always", "never"] = "auto"
    """Let words outside a --lexicon or an --lm come out, spelled from their phones. `auto` asks dev if that helps."""
    decoded_text: bool = True
    """Add the words and n-grams of confidently decoded speech to the final language model, if that helps on dev."""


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
    leave_out_leaks: bool = True
    """Compare the training speech with dev and test by its sound, and leave out what they share."""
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
    unfreeze: UnfreezeSettings = UnfreezeSettings()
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
        is_sigmoid_stack = (network.kind, network.activation, network.module) == ("feedforward", "sigmoid", None)
        if self.pretrain.data != "none" and not is_sigmoid_stack:
            raise InputError("pre-training needs network.kind=feedforward and network.activation=sigmoid")
        changes_speed = any(stage.augment.speeds != (1.0,) for _, stage in self.train)
        if self.features.encoder and (changes_speed or self.lfmmi.supervision == "whole_speed"):
            raise InputError("an encoder's features are computed once, so the speed of the audio cannot be changed")
        if frontend_for(self.features).is_waveform:
            raise InputError("features.kind=waveform is for a Stream. To train a network on waveforms, use --finetune")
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
