"""The GMM system that gives the first alignments."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.features.settings import FeatureSettings
from sstream.hmm.bootstrap import GmmSettings, bootstrap
from sstream.hmm.phones import Phones
from sstream.hmm.viterbi_training import Transcribed
from sstream.lang.lexicon import Lexicon
from sstream.lang.text_settings import TextSettings
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.progress import Progress
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures


def train_gmm(
    folder: Location,
    plain: Layer,
    features: FeatureSettings,
    lexicon: Lexicon,
    phones: Phones,
    text: TextSettings,
    settings: GmmSettings,
    seed: int,
) -> HybridModel:
    """Train a GMM system for `features`. The layer `plain` holds those features without deltas or a transform."""
    speech = _sample_speech(plain, text.normalizer(lexicon.entries), settings.max_hours, np.random.default_rng(seed))
    with Progress("Training GMMs", settings.passes(features.transform)) as progress:
        hmm, gmm, lexicon, adaptation = bootstrap(speech, lexicon, phones, features, settings, seed, progress.advance)
    model = HybridModel(features, text=text).with_parts(
        folder, Model.hmm.of(hmm), HybridModel.gmm.of(gmm), Model.lexicon.of(lexicon)
    )
    return (model.with_parts(folder, HybridModel.adaptation.of(adaptation)) if adaptation else model).save(folder)


def _sample_speech(
    features: Layer, normalize: Callable[[list[str]], list[str]], max_hours: float, rng: np.random.Generator
) -> list[Transcribed]:
    """Load a random sample of about `max_hours` of the usable transcribed utterances."""
    corpus, speech = features.corpus, []
    share = 3600 * max_hours / corpus.seconds
    for shard in corpus.shards:
        found = ShardFeatures(features, shard)
        for number, utterance in enumerate(found.utterances):
            if utterance.text is not None and found.status(number) == Status.OK and rng.random() < share:
                speech.append(Transcribed(found[number], normalize(utterance.text.split()), utterance.speaker))
    if not speech:
        raise InputError(f"{corpus.location} has no transcribed utterance with usable audio")
    return speech
