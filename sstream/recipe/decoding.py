"""The stages that run a model over a corpus: alignment, decoding, and tuning on dev."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.layers.info import DecodedInfo
from sstream.models.hybrid import HybridModel
from sstream.models.inference import can_use_bfloat16
from sstream.models.model import AnyModel, Model
from sstream.progress import as_one_stage
from sstream.recipe.features import features_for, for_transcripts
from sstream.recipe.run import Run
from sstream.status import Status
from sstream.steps.align import align_corpus
from sstream.steps.decode import decode_alone, decode_corpus
from sstream.steps.score import score_layer
from sstream.steps.tune import tune_layer

_BFLOAT16_TOLERANCE = 1.01


def align(run: Run, name: str, model: HybridModel, role: str, words: Layer | None = None) -> Layer:
    """Align the layer `words`, or else the corpus's transcripts, with the lattices that the family needs."""
    features, lattices = features_for(run, role, model), run.aligns_to_lattices
    aligner = model if words else for_transcripts(run, role, model)
    aligner = aligner.only(Model.hmm, Model.lexicon, HybridModel.weights, HybridModel.gmm)
    arguments = aligner, run.corpora[role], run.cluster, features, words, lattices
    layer = run.layer(role, run.stages.run(name, align_corpus, *arguments, title=f"Aligning ({role})"))
    if not layer.totals()["statuses"].get(Status.OK):
        raise InputError(f"no transcript of the {role} corpus fits its audio")
    return layer


def decode(run: Run, name: str, model: Model, role: str) -> Layer:
    """Decode the corpus `role`. `name` is the model's name in the progress display."""
    stage = "decode" if role == "untranscribed" else "evaluate"
    features = features_for(run, role, model) if isinstance(model, HybridModel) else None
    arguments = model, run.corpora[role], run.cluster, features
    return run.layer(role, run.stages.run(stage, decode_corpus, *arguments, title=f"Decoding ({name}, {role})"))


def decode_file_by_file(run: Run, name: str, model: Model, role: str) -> Layer:
    """Decode each utterance of the corpus `role` alone, as `transcribe` would."""
    title = f"Decoding file by file ({name}, {role})"
    return run.layer(role, run.stages.run("evaluate", decode_alone, model, run.corpora[role], run.cluster, title=title))


def tune(run: Run, name: str, model: AnyModel) -> tuple[AnyModel, Layer]:
    """Return the model with the precision and scales that do best on dev, and dev decoded with those settings."""
    with as_one_stage(f"Decoding and tuning ({name}, dev)"):
        return _tune(run, name, model)


def _in_best_number_type(run: Run, name: str, model: HybridModel) -> HybridModel:
    """Take bfloat16 if the device has it, and it costs next to nothing on dev."""
    exact, fast = replace(model, bfloat16=False), replace(model, bfloat16=True)
    if not model.has(HybridModel.weights) or not can_use_bfloat16(model.network, run.cluster.runtime.torch_device):
        return exact
    exact_wer, fast_wer = (score_layer(decode(run, name, each, "dev")).wer for each in (exact, fast))
    return fast if fast_wer <= exact_wer * _BFLOAT16_TOLERANCE else exact


def _tune(run: Run, name: str, model: AnyModel) -> tuple[AnyModel, Layer]:
    model = replace(model, scales=model.search.scales)
    if isinstance(model, HybridModel):
        model = cast(AnyModel, _in_best_number_type(run, name, model))
    lattices = decode(run, name, model, "dev")
    if not model.has(Model.graph):
        return model, lattices
    folder = run.stages.run("evaluate", tune_layer, model, lattices, run.cluster, title=f"Tuning scales ({name})")
    tuned = run.layer("dev", folder)
    return replace(model, scales=DecodedInfo.of(tuned).scales), tuned


def dev_wer(run: Run, name: str, model: Model) -> float:
    return score_layer(tune(run, name, model)[1]).wer
