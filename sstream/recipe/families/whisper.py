"""Whisper as seed, teacher and student."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.models.pretrained import PretrainedModel
from sstream.progress import note
from sstream.recipe.config.config import Config
from sstream.recipe.decoding import decode
from sstream.recipe.families.pretrained import PretrainedFamily, stage_defaults
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.steps.written_style import is_plain, restyle_layer
from sstream.train.whisper import WhisperObjective

# A batch of at most 29 s fills one window.
_TRAINING = {"learning_rate": 5e-4, "batch_frames": 2900, "augment.time_masks": 6, "augment.time_mask_frames": 20}
_SURVEYED_SHARDS = 16


class WhisperFamily(PretrainedFamily):
    title = "Whisper fine-tuning"
    objective = WhisperObjective
    finetunes = ("whisper",)
    uses_language_model = False
    defaults: Mapping[str, Any] = stage_defaults(3, _TRAINING) | {"rounds": 1, "finetune.shares": (1.0, 0.75, 0.5)}
    unused = (
        *PretrainedFamily.unused,
        "finetune.supervision",
        "finetune.lm_scale",
        "finetune.beam",
        "finetune.outputs",
    )

    def check(self, config: Config) -> None:
        super().check(config)
        if config.finetune.method == "output":
            raise InputError("finetune.method=output is for a CTC model")

    def prepare(self, run: Run, model: PretrainedModel, inputs: Inputs) -> PretrainedModel:
        """A student is trained in one language. Unless that is given, it is the one that Whisper hears most in dev."""
        model = model.in_precision(run.config.finetune.decoding_precision)
        if inputs.has_language_model or inputs.given_lexicon or inputs.rescoring_lms:
            note("Whisper decodes with no lexicon or language model, so those that were given are ignored")
        if model.origin.language is not None:
            return model
        dev = decode(run, "detecting the language", model, "dev")
        heard = (dev.read(shard, "language").table["language"].drop_null().to_pylist() for shard in dev.corpus.shards)
        if not (counts := Counter(code for codes in heard for code in codes)):
            raise InputError("Whisper heard no speech in dev, so it cannot tell the language")
        [(language, _)] = counts.most_common(1)
        note(f"Whisper hears the language {language} in most of dev. If that is wrong, give --language")
        return model.in_language(language)

    def labels(self, run: Run, stage: str, model: PretrainedModel, role: str, words: Layer | None = None) -> Layer:
        """Words with no capitals and punctuation get those of the model's own decoding."""
        words = super().labels(run, stage, model, role, words)
        shards = words.corpus.shards[:: len(words.corpus.shards) // _SURVEYED_SHARDS + 1]
        plain = [
            is_plain(each) for shard in shards for each in words.read(shard, "words").table["words"].to_pylist() if each
        ]
        if 2 * sum(plain) <= len(plain):
            return words
        return run.layer(
            role, run.stages.run(stage, restyle_layer, words, decode(run, "style", model, role), run.cluster)
        )
