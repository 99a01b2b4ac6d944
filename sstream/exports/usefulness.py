"""Rank utterances by how much their transcripts would help."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.confidence.columns import column
from sstream.layers.info import LayerInfo
from sstream.ragged import Ragged
from sstream.status import Status

_PRIOR_WORDS = 3
_SAME_SPEAKER_FACTOR = 0.9


def doubts(layer: Layer, shard: Shard, position: int) -> pa.Table:
    """Return a row for each utterance of the shard at `position`, with its decoded words as a `draft`.

    Its `doubt` is the share of those that is expected to be wrong. A few sure words are added to each utterance's, so
    that a lone doubtful word, often a noise, does not lead. An utterance that has a transcript or a fault has a doubt
    of -1.
    """
    if LayerInfo.of(layer).confidences.get("word") != "word":
        raise InputError(f"{layer.location} has no word confidences, by which to choose: name a decoded --layer")
    table = layer.corpus.index(shard, "id", "speaker", "text")
    status, words, confidences = (
        layer.read(shard, "status", "words", column("word")).table.select(["status", "words", column("word")]).columns
    )
    values, first = Ragged.of(confidences).parts
    counts, sure = np.diff(first), np.diff(np.append(0, np.cumsum(values, dtype=np.float64))[first])
    is_wanted = pc.and_(pc.equal(status, Status.OK.value), pc.equal(table["text"].fill_null(""), "")).to_numpy() & (
        counts > 0
    )
    added = {
        "status": status,
        "draft": pc.binary_join(words, " ").fill_null(""),
        "doubt": np.where(is_wanted, (counts - sure).clip(min=0) / (counts + _PRIOR_WORDS), -1),
        "shard": np.full(len(table), position),
        "row": np.arange(len(table)),
    }
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | added)


def most_useful_first(table: pa.Table, passed_over: Collection[str]) -> pa.Table:
    """Sort the rows of `doubts`. Each utterance makes its speaker's later ones count for a little less."""
    is_passed_over = pc.is_in(table["id"], pa.array(list(passed_over), pa.string())).to_numpy()
    doubt = np.where(is_passed_over, -2, table["doubt"].to_numpy())
    speakers = table["speaker"].combine_chunks().dictionary_encode().indices.to_numpy()
    order = np.lexsort((-doubt, speakers))
    earlier = np.arange(len(order)) - np.searchsorted(speakers[order], speakers[order])
    logs = np.log(np.maximum(doubt[order], 1e-9)) + earlier * math.log(_SAME_SPEAKER_FACTOR)
    ranked = order[np.lexsort((-logs, -np.minimum(doubt[order], 0)))]
    return table.set_column(table.column_names.index("doubt"), "doubt", pa.array(doubt)).take(ranked)
