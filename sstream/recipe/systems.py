"""The stages that build what a network depends on: the GMM system and the decoding graph."""

from __future__ import annotations

from sstream.features.frontends import settings_for
from sstream.hmm.phones import Phones
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.recipe.features import features_for, transcript_lexicon
from sstream.recipe.run import Run
from sstream.recognisers.graph_search import add_graph
from sstream.steps.gmm import train_gmm

_GMM_BINS = 23


def gmm_system(run: Run, lexicon: Lexicon) -> HybridModel:
    """Train the GMMs. They share the network's features if those have a transform, and else get MFCCs of their own."""
    settings, features, corpus = run.config.gmm, run.features, run.corpora["transcribed"]
    if features.transform == "none":
        own = {"transform": settings.transform, "deltas": settings.transform == "none"}
        features = features.model_copy(update={"encoder": None, "encoder_layer": None})
        features = settings_for(corpus, features.changed(kind="mfcc", bins=_GMM_BINS, pitch=False, **own))
    plain = features_for(run, "transcribed", HybridModel(features.plain))
    words, phones = transcript_lexicon(lexicon, corpus, run.config.text), Phones.from_bases(lexicon.phones)
    arguments = plain, features, words, phones, run.config.text, settings, run.config.seed
    run.cluster.release()
    return read_hybrid(run.stages.run("gmm", train_gmm, *arguments))


def with_graph(run: Run, model: HybridModel, lexicon: Lexicon, lm: NgramModel) -> HybridModel:
    """Give a model the whole lexicon, and a graph. Pronunciation probabilities that it has estimated are kept."""
    if lexicon.subwords is None:
        lexicon = Lexicon(lexicon.entries | model.lexicon.entries)
    bare = HybridModel().with_parts_of(model.only(Model.hmm, Model.unknown_words))
    return model.with_parts_of(read_hybrid(run.stages.run("graph", add_graph, bare, lexicon, lm)))
