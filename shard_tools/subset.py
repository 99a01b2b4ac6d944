"""Subsets: corpora that select utterances of another corpus without copying any audio."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shard_tools.corpus import FORMAT, Corpus, Shard, Utterance
from shard_tools.errors import InputError
from shard_tools.own_files import CORPUS
from shard_tools.storage import Location


def select(corpus: Corpus, wanted: Callable[[Utterance], bool]) -> Corpus:
    """Return the subset of the `wanted` utterances in memory, without storing it. The subset may be empty."""
    shards = []
    for shard in corpus.shards:
        table = corpus.index(shard)
        keep = np.array([wanted(Utterance(**row)) for row in table.to_pylist()])
        if keep.all():
            shards.append(shard)
        elif keep.any():
            rows = sum(1 << row for row in shard.row_numbers[keep].tolist())
            table = corpus.as_packed.index(shard) if shard.name in corpus.corrections.by_shard else table
            shards.append(Shard.of(shard.name, table.filter(keep), shard.audio, shard.index, f"{rows:x}"))
    return Corpus(corpus.location, tuple(shards), corpus.home, corpus.corrections)


def write_subset(corpus: Corpus, location: Location, wanted: Callable[[Utterance], bool]) -> Corpus:
    """Store the subset of the `wanted` utterances at `location`, unless the same subset is already there."""
    subset = replace(select(corpus, wanted), location=location)
    if not subset.shards:
        raise InputError(f"no utterance of {corpus.location} meets the conditions")
    if not (location / FORMAT.file).exists() and CORPUS.is_at(location):
        raise InputError(f"{location} holds a corpus that is partly packed: choose a new folder")
    if not subset.commit_new() and Corpus(location).shards != subset.shards:
        raise InputError(f"{location} already holds another corpus: choose a new folder")
    return Corpus(location)
