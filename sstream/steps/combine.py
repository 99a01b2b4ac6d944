"""System combination: the words of least risk under the weighted union of two decoded layers' lattices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import confidence_fields, summarize_confidences
from sstream.features.settings import FRAME_SECONDS
from sstream.lang.lexicon import Spellings
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Scales
from sstream.lattice.mbr import mbr_words
from sstream.lattice.union import System, weighted_union
from sstream.models.symbols import read_symbols
from sstream.status import Status
from sstream.steps.hypothesis import WORD_COLUMNS

_LEVELS = {"word": "word"}


@dataclass(frozen=True)
class CombineJob:
    layer: Layer
    sources: tuple[Layer, Layer]

    schema = pa.schema(WORD_COLUMNS | confidence_fields(_LEVELS))

    @cached_property
    def _vocabulary(self) -> tuple[list[str], list[np.ndarray]]:
        """The first system's words and then those that only the second has, and each system's ids there."""
        first, second = (read_symbols(source).words for source in self.sources)
        spellings = Spellings(first)
        respelled = [spellings.find(word) or word for word in second]
        ids = {word: number for number, word in enumerate(dict.fromkeys([*first, *respelled]))}
        return list(ids), [np.array([ids[word] for word in words]) for words in (first, respelled)]

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        tables = [source.read(shard, "status", "lattice") for source in self.sources]
        vocabulary, word_ids = self._vocabulary
        weight = self.layer.settings["weight"]
        for number in numbers:
            systems = [
                System(
                    decode_lattice(data),
                    Scales(**source.settings["scales"]),
                    share,
                    ids,
                    round(source.settings["frame_seconds"] / FRAME_SECONDS),
                )
                for source, rows, share, ids in zip(self.sources, tables, (1 - weight, weight), word_ids, strict=True)
                if (data := rows.bulky("lattice", number))
            ]
            statuses = [rows.value("status", number) for rows in tables]
            if not systems:
                yield {"status": statuses[0]}
                continue
            words, confidences, starts, ends = mbr_words(weighted_union(systems), Scales(), decode=True)
            yield {
                "status": Status.EMPTY if not len(words) else Status.OK if Status.OK in statuses else statuses[0],
                "words": [vocabulary[word] for word in words],
                "word_starts": np.rint(starts).astype(np.int32),
                "word_ends": np.rint(ends).astype(np.int32),
                "word_confidences": confidences.astype(np.float32),
            }

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        return {"confidences": summarize_confidences(rows, _LEVELS)}


def combine_layers(first: Layer, second: Layer, weight: float, place: Place, cluster: Cluster) -> Layer:
    """`weight` is that of the second. The two may differ in tree, graph, vocabulary and frame rate."""
    for source in first, second:
        if source.kind != "decoded":
            raise InputError(f"{source.location} is a layer of kind {source.kind!r}, which has no lattices")
    if not 0 < weight < 1:
        raise InputError("the weight of the second system lies between 0 and 1")
    settings = {
        "sources": [fingerprint(source.settings) for source in (first, second)],
        "weight": weight,
        "frame_seconds": FRAME_SECONDS,
        "cased_words": first.settings["cased_words"],
        "confidences": _LEVELS,
    }
    return cluster.run(CombineJob(Layer.create(first.corpus, place, "words", settings), (first, second)), "Combining")
