"""The labels that a correction has overruled. A layer keeps its words, so those who train on it have to ask."""

from __future__ import annotations

import unicodedata

from shard_tools.corpus import Corpus, Shard
from shard_tools.corrections import CORRECTED
from shard_tools.layer import Layer
from sstream.layers.info import LayerInfo


def corrected_ids(corpus: Corpus, shard: Shard) -> set[str]:
    return {key for key, each in corpus.corrections.by_shard.get(shard.name, {}).items() if each.status == CORRECTED}


def superseded_ids(layer: Layer, shard: Shard) -> set[str]:
    """Return the utterances for which a recogniser wrote other words than a person did afterwards.

    A layer without confidences was made from the transcripts, whose spelling it may have changed.
    """
    corrected, corrections = corrected_ids(layer.corpus, shard), layer.corpus.corrections.by_id
    if not corrected or "word" not in LayerInfo.of(layer).confidences.values():
        return set()
    rows = layer.read(shard, "id", "words").table.to_pylist()
    heard = {row["id"]: "".join(row["words"] or ()) for row in rows if row["id"] in corrected}
    return {key for key, words in heard.items() if _letters(words) != _letters(corrections[key].text or "")}


def _letters(text: str) -> list[str]:
    return [each for each in text.casefold() if unicodedata.category(each)[0] in "LMN"]
