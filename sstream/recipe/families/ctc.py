"""A pretrained CTC model as seed, teacher and student. With a language model, it teaches itself what that knows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.features.augment import AugmentSettings
from sstream.lang.lexicon import UNKNOWN, Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.models.folder import read_pretrained
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import ENCODER_ONLY, open_student
from sstream.pretrained.letters import add_letters, unspelled_share
from sstream.pretrained.output_layer import with_new_outputs
from sstream.progress import note
from sstream.recipe.config.config import Config
from sstream.recipe.families.pretrained import PretrainedFamily, stage_defaults
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recognisers.ctc_graph import add_ctc_graph
from sstream.recognisers.rescorer import with_rescoring_lms
from sstream.train.ctc import CtcObjective

# A model has little to learn from its own labels unless it hears the speech much worse than when it made them.
_TRAINING = {
    "learning_rate": 2e-4,
    "batch_frames": 1000,
    "augment.speeds": (0.8, 0.9, 1.0, 1.1, 1.2, 1.3),
    "augment.band_masks": 2,
    "augment.band_share": 0.2,
    "augment.time_masks": 8,
    "augment.time_mask_frames": 30,
    "augment.time_share": 0.1,
}
_FEW_UNSPELLED_WORDS = 0.05
_OUTPUT_RATE, _NO_AUGMENTATION = 5e-3, AugmentSettings(band_masks=0)


class CtcFamily(PretrainedFamily):
    title = "CTC fine-tuning"
    objective = CtcObjective
    finetunes = ("ctc", "ctc_graph", ENCODER_ONLY)
    defaults: Mapping[str, Any] = stage_defaults(8, _TRAINING) | {"rounds": 1, "train.initial.epochs": 1}

    def open(self, config: Config) -> PretrainedModel:
        return open_student(str(config.finetune.model), config.text.language, for_ctc=True)

    def prepare(self, run: Run, model: PretrainedModel, inputs: Inputs) -> PretrainedModel:
        model = self._with_outputs(run, model.in_precision(run.config.finetune.decoding_precision))
        if inputs.has_language_model:
            model = read_pretrained(run.stages.run("graph", _add_graph, model, inputs.lm, inputs.given_lexicon))
        elif not model.has(Model.graph):
            note("With no --lm or --lm-text, the model is decoded greedily, so nothing corrects its own labels")
            return model
        return with_rescoring_lms(model, inputs.rescoring_lms, run.out / "stages" / "rescoring")

    def _with_outputs(self, run: Run, model: PretrainedModel) -> PretrainedModel:
        """Make sure that the model can write the transcripts. A new output layer is first trained alone."""
        units, words = run.config.finetune.outputs, _transcribed_words(run, model)
        is_new = model.recogniser == ENCODER_ONLY or units != "auto"
        if is_new and not words:
            raise InputError(
                f"{model.origin.name} needs a new output layer, so give --transcribed speech or a --teacher"
            )
        if not is_new and (not words or unspelled_share(model, words) <= _FEW_UNSPELLED_WORDS):
            letters = sorted({letter for word in words for letter in word if not letter.isdigit()})
            return read_pretrained(run.stages.run("letters", add_letters, model, letters))
        model = read_pretrained(run.stages.run("outputs", with_new_outputs, model, dict(words), units))
        source = source_for(run, "transcribed", self.labels(run, "labels", model, "transcribed"), model)
        settings = run.config.train.seed.changed(epochs=1, learning_rate=_OUTPUT_RATE, augment=_NO_AUGMENTATION)
        return self.finetune(run, "outputs", model, [source], settings, method="output")

    def lattices(self, run: Run, teacher: PretrainedModel, labels: Layer, decoded: Layer) -> Layer | None:
        return decoded if run.config.finetune.supervision == "lattice" and decoded.kind == "decoded" else None


def _transcribed_words(run: Run, model: PretrainedModel) -> Counter[str]:
    normalize, texts = model.text_settings.normalizer(), (each.text for each in run.corpora.get("transcribed", ()))
    return Counter(word for text in texts if text for word in normalize(text.split()) if word != UNKNOWN)


def _add_graph(folder: Location, model: PretrainedModel, lm: NgramModel, lexicon: Lexicon | None) -> None:
    add_ctc_graph(folder, model, lm, lexicon).save(folder)
