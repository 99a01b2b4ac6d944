"""The stages that give a corpus the features of a model."""

from __future__ import annotations

from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.extraction.adapt import adapt_features, model_features
from sstream.extraction.unknown_speakers import with_unknown_speakers
from sstream.extraction.upper_layers import save_lower_layers, upper_features
from sstream.lang.lexicon import Lexicon
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.progress import as_one_stage
from sstream.recipe.run import Run
from sstream.stream.source import Source


def features_for(run: Run, role: str, model: HybridModel) -> Layer:
    """Return a cached layer of the features that `model` takes."""
    kind = "Features" if model.features.transform == "none" else "Adapted features"
    with as_one_stage(f"{'Encoder features' if model.features.encoder else kind} ({role})"):
        return _features_for(run, role, model)


def _features_for(run: Run, role: str, model: HybridModel) -> Layer:
    settings, corpus = model.features, run.corpora[role]
    if settings.transform == "none":
        frontend = HybridModel(settings).with_parts_of(model.only(HybridModel.encoder))
        if settings.encoder and run.config.unfreeze.layers:
            lower = lower_features(run, role, model)
            return run.layer(role, run.stages.run("features", upper_features, frontend, lower, run.cluster))
        return run.layer(role, run.stages.run("features", model_features, frontend, corpus, run.cluster, True))
    plain, supervised = features_for(run, role, HybridModel(settings.plain)), role in run.supervised
    if supervised:
        adapter = for_transcripts(run, role, model.for_adaptation).only(
            HybridModel.adaptation, Model.hmm, Model.lexicon
        )
    else:
        adapter = model.for_adaptation.only(HybridModel.adaptation, Model.hmm, Model.graph)
    return run.layer(role, run.stages.run("adapt", adapt_features, adapter, plain, run.cluster, supervised))


def lower_features(run: Run, role: str, model: HybridModel) -> Layer:
    """Return the output of the encoder's frozen layers. All models of a run have the same, so they share this layer."""
    frontend = HybridModel(model.features).with_parts_of(model.only(HybridModel.encoder))
    lower = read_hybrid(run.stages.run("encoder", save_lower_layers, frontend, run.config.unfreeze.layers))
    return run.layer(role, run.stages.run("features", model_features, lower, run.corpora[role], run.cluster, True))


def source_for(run: Run, role: str, layer: Layer | None, model: Model, **options: Any) -> Source:
    """Return the corpus `role` as a training source, with the labels in `layer` and the features of `model`."""
    features = _training_features(run, role, model) if isinstance(model, HybridModel) else {"kind": "waveform"}
    return Source(run.corpora[role], layer=layer, features=features, **options)


def _training_features(run: Run, role: str, model: HybridModel) -> Layer:
    """If the model adapts to speakers, it also trains on utterances whose speaker it is not told."""
    features = features_for(run, role, model)
    if model.features.transform != "fmllr":
        return features
    adapter = model.for_adaptation.only(HybridModel.adaptation, Model.hmm, Model.graph)
    arguments = adapter, features_for(run, role, HybridModel(model.features.plain)), features, run.cluster
    return run.layer(role, run.stages.run("adapt", with_unknown_speakers, *arguments))


def for_transcripts(run: Run, role: str, model: HybridModel) -> HybridModel:
    """Restrict the model's lexicon to a corpus's own words, so that cached alignments survive a new vocabulary."""
    bare = HybridModel().with_parts_of(model.only(Model.lexicon))
    folder = run.stages.run("lexicon", _restrict_lexicon, bare, run.corpora[role], model.text_settings)
    return model.with_parts_of(read_hybrid(folder))


def transcript_lexicon(lexicon: Lexicon, corpus: Corpus, text: TextSettings) -> Lexicon:
    normalize = text.normalizer(lexicon.entries)
    return lexicon.restricted(word for utterance in corpus for word in normalize((utterance.text or "").split()))


def _restrict_lexicon(folder: Location, model: HybridModel, corpus: Corpus, text: TextSettings) -> None:
    model.with_parts(folder, Model.lexicon.of(transcript_lexicon(model.lexicon, corpus, text))).save(folder)
