"""One utterance as the trainer sees it: its words, their confidences, and the weight of each frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from shard_tools.corpus import Corpus, Shard
from shard_tools.errors import InputError
from sstream.confidence.columns import column
from sstream.layers.info import LayerInfo
from sstream.stream.examples import Labelling, ShardLabels


def find_utterance(corpus: Corpus, key: str) -> tuple[Shard, int]:
    for shard in corpus.shards:
        if key in (ids := corpus.index(shard, "id")[0].to_pylist()):
            return shard, ids.index(key)
    raise InputError(f"{corpus.location} has no utterance {key!r}. Its ids look like {ids[0]!r}")


def view_utterance(labelling: Labelling, shard: Shard, number: int) -> dict[str, Any]:
    """Return an utterance's words, confidences and frame weights as JSON data.

    Word times are indices into `weights`. A frame-level confidence is averaged over each word.
    """
    layer, utterances = labelling.layer, labelling.layer.corpus.utterances(shard)
    utterance = utterances[number]
    rows = layer.read(shard)
    levels = LayerInfo.of(layer).confidences
    labels = ShardLabels(labelling, shard, [each.id for each in utterances])
    weights = labels.tracks(number, round(utterance.seconds / labels.frame_seconds))["weights"] * labels.usable[number]
    words, starts, ends = (rows.value(name, number) or [] for name in ("words", "word_starts", "word_ends"))
    name = labelling.weigher.confidence if labelling.weigher else next(iter(levels), None)
    confidences = rows.value(column(name), number) if name else None
    if confidences and name and levels[name] == "frame":
        confidences = [np.mean(confidences[start:end]) for start, end in zip(starts, ends, strict=True)]
    confidences = [round(float(value), 3) for value in confidences] if confidences else [None] * len(words)
    return {
        "id": utterance.id,
        "speaker": utterance.speaker,
        "seconds": utterance.seconds,
        "status": rows.value("status", number),
        "confidence": name,
        "words": list(zip(words, starts, ends, confidences, strict=True)),
        "weights": weights.astype(np.float64).round(2).tolist(),
    }
