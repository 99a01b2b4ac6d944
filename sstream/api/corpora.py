"""Give a corpus a layer of features or of imported words, and score a layer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import check_layer
from shard_tools.storage import Place
from sstream.api.arguments import File, borrow
from sstream.cluster.cluster import Cluster
from sstream.layers.info import LayerInfo
from sstream.progress import note
from sstream.steps.score import Score, score_layer, words_with_digits


def extract_features(
    corpus: Place | Corpus,
    *,
    layer: Place,
    model: Place | None = None,
    settings: Mapping[str, Any] | None = None,
    cache: bool = True,
    cluster: Cluster | None = None,
) -> Layer:
    """Write a feature layer, using the feature settings of `model` or else `settings`.

    Streams normalise the features for each speaker. With `cache=False`, only the speakers' statistics are stored, and a
    stream computes the features on the fly.
    """
    from sstream.extraction.adapt import model_features
    from sstream.features.frontends import settings_for
    from sstream.features.settings import FeatureSettings
    from sstream.models.folder import read_hybrid
    from sstream.models.hybrid import HybridModel
    from sstream.stream.feature_layer import refuse_transform

    if model is not None and settings:
        raise InputError("the features are either those of a model, or set by hand")
    opened = open_corpus(corpus)
    place = check_layer(locate_layer(opened, layer))
    if model is None:
        chosen = HybridModel(settings_for(opened, FeatureSettings.checked(dict(settings or {}))))
        refuse_transform(chosen.features)
    else:
        chosen = read_hybrid(model)
    with borrow(cluster) as cluster:
        return model_features(place, chosen, opened, cluster, cache)


def import_ctm(corpus: Place | Corpus, ctm: File, *, layer: Place, encoding: str | None = None) -> Layer:
    """Write a layer of the words and confidences in any recogniser's CTM. `align` can then give them frame targets."""
    from sstream.steps import ctm_import

    return ctm_import.import_ctm(open_corpus(corpus), ctm, layer, encoding)


def score(corpus: Place | Corpus, *, layer: Place, language: str | None = None, normalize: bool | None = None) -> Score:
    """Return the word error rate and error counts of a layer, against the corpus's transcripts.

    Both sides are normalised as the layer's model normalises text. `language` and `normalize` overrule its settings.
    """
    opened = Layer.open(open_corpus(corpus), layer)
    text = LayerInfo.of(opened).text_settings.changed(language=language, normalize=normalize)
    if text.normalize and (count := words_with_digits(opened, text)):
        advice = f"There are no rules for the language {text.language}" if text.language else "--language spells them"
        note(f"{count:,} words have digits, which never match a number that is spelled out. {advice}")
    return score_layer(opened, text)
