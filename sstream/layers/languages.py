"""The language of each utterance, from the layers that have a `language` column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from shard_tools.corpus import Corpus, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import Layer, layer_names
from sstream.progress import note

UNDETERMINED = "und"  # the code that ISO 639 has for an unknown language


def language_layers(corpus: Corpus, names: Sequence[str]) -> dict[str, Layer]:
    """Open the named layers, or else those layers inside the corpus that have languages and can be read."""
    layers = {name: Layer.open(corpus, name) for name in names}
    for name in [] if names else layer_names(corpus):
        try:
            if _has_languages(layer := Layer.open(corpus, name)):
                layers[name] = layer
        except InputError as error:
            note(f"The layer {name} is not searched for languages: {error}")
    return layers


def _has_languages(layer: Layer) -> bool:
    return pa.field("language", pa.string()) in list(layer.schema())


def utterance_languages(corpus: Corpus, layers: Mapping[str, Layer]) -> Iterator[tuple[Utterance, dict[str, str]]]:
    """Yield each utterance with its language in each layer. A shard that a layer lacks has `UNDETERMINED` there."""
    for shard in corpus.shards:
        columns = {
            name: layer.read(shard, "language").table["language"].to_pylist()
            for name, layer in layers.items()
            if layer.find_commit(shard)
        }
        for number, utterance in enumerate(corpus.utterances(shard)):
            found = {name: column[number] for name, column in columns.items()}
            yield utterance, {name: found.get(name) or UNDETERMINED for name in layers}


def language_totals(corpus: Corpus, layers: Mapping[str, Layer]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the utterances, seconds and hours of each language in each layer. The most spoken language comes first."""
    counts: dict[str, Counter[str]] = {name: Counter() for name in layers}
    seconds: dict[str, dict[str, float]] = {name: {} for name in layers}
    for utterance, languages in utterance_languages(corpus, layers) if layers else ():
        for name, language in languages.items():
            counts[name][language] += 1
            seconds[name][language] = seconds[name].get(language, 0) + utterance.seconds
    return {
        name: {
            language: {"utterances": counts[name][language], "seconds": round(time, 3), "hours": round(time / 3600, 3)}
            for language, time in sorted(seconds[name].items(), key=lambda pair: -pair[1])
        }
        for name in layers
    }
