"""The GMM system that gives the first alignments, and the graph that all models of a run share."""

from __future__ import annotations

import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.features.settings import FeatureSettings
from sstream.graphs.hclg import build_hclg
from sstream.hmm.bootstrap import GmmSettings, bootstrap
from sstream.hmm.phones import Phones
from sstream.hmm.viterbi_training import Transcribed
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngram import NgramModel
from sstream.models import parts
from sstream.models.model import Model
from sstream.progress import Progress
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures


def train_gmm(
    plain: Layer, features: FeatureSettings, lexicon: Lexicon, settings: GmmSettings, seed: int, folder: Location
) -> Model:
    """A model of `features`, from a layer of them without deltas or a transform."""
    speech = _sample_speech(plain, settings.max_hours, np.random.default_rng(seed))
    with Progress("Training GMMs", settings.passes(features.transform)) as progress:
        hmm, gmm, lexicon, adaptation = bootstrap(
            speech, lexicon, Phones.from_bases(lexicon.phones), features, settings, seed, progress.advance
        )
    new = {"hmm": parts.store_hmm(hmm), "gmm": parts.store_gmm(gmm), "lexicon": parts.store_lexicon(lexicon)}
    new |= {"adaptation": parts.store_adaptation(adaptation)} if adaptation else {}
    return Model(features).with_parts(folder, **new).save(folder)


def add_graph(model: Model, lm: NgramModel, folder: Location) -> Model:
    with Progress("Compiling the graph"):
        graph = build_hclg(model.lexicon, lm, model.hmm)
    return model.with_parts(folder, graph=parts.store_graph(graph), lm=parts.store_ngram(lm)).save(folder)


def _sample_speech(features: Layer, max_hours: float, rng: np.random.Generator) -> list[Transcribed]:
    corpus, speech = features.corpus, []
    share = 3600 * max_hours / corpus.seconds
    for shard in corpus.shards:
        found = ShardFeatures(features, shard)
        for number, utterance in enumerate(found.utterances):
            if utterance.text is not None and found.status(number) == Status.OK and rng.random() < share:
                speech.append(Transcribed(found[number], utterance.text.split(), utterance.speaker))
    if not speech:
        raise InputError(f"{corpus.location} has no transcribed utterance with usable audio")
    return speech
