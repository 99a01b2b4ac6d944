"""System combination: minimum Bayes risk decoding of the weighted union of two decoded layers' lattices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.features.settings import FRAME_SECONDS
from sstream.hmm.symbols import Symbols
from sstream.lang.lexicon import Spellings
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Scales
from sstream.lattice.mbr import mbr_words
from sstream.lattice.union import System, weighted_union
from sstream.layers.columns import WORDS_SCHEMA
from sstream.layers.info import DecodedInfo, WordsInfo, read_symbols
from sstream.runner.job import Job
from sstream.status import Status
from sstream.steps.confidence.vote import shared_text_settings, vote_layers


@dataclass(frozen=True)
class CombineJob(Job):
    sources: tuple[Layer, Layer]
    weight: float

    schema = WORDS_SCHEMA

    @cached_property
    def _symbols(self) -> list[Symbols]:
        return list(map(read_symbols, self.sources))

    @cached_property
    def _vocabulary(self) -> tuple[dict[str, int], Spellings, list[np.ndarray]]:
        """The joint vocabulary, which starts with the first system's words, and each system's word ids in it."""
        first, second = (symbols.words for symbols in self._symbols)
        spellings = Spellings(first)
        respelled = [spellings.find(word) or word for word in second]
        ids = {word: number for number, word in enumerate(dict.fromkeys([*first, *respelled]))}
        return ids, spellings, [np.array([ids[word] for word in words]) for words in (first, respelled)]

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        tables = [source.read(shard, "status", "lattice") for source in self.sources]
        ids, spellings, word_ids = self._vocabulary
        ids = dict(ids)  # It gains the words that are spelled out or joined from subwords.
        infos, shares = [DecodedInfo.of(source) for source in self.sources], (1 - self.weight, self.weight)
        for number in numbers:
            systems = []
            for info, rows, share, known, symbols in zip(infos, tables, shares, word_ids, self._symbols, strict=True):
                if data := rows.bulky("lattice", number):
                    lattice, spelled = symbols.whole_words(decode_lattice(data), info.scales)
                    new = [ids.setdefault(spellings.find(word) or word, len(ids)) for word in spelled]
                    all_ids, step = np.append(known, np.array(new, np.int64)), round(info.frame_seconds / FRAME_SECONDS)
                    systems.append(System(lattice, info.scales, share, all_ids, step))
            vocabulary = list(ids)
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


def combine_layers(place: Place, first: Layer, second: Layer, weight: float, cluster: Cluster) -> Layer:
    """Write the combination of two layers, in which the second has `weight`.

    The layers may differ in tree, graph, vocabulary and frame rate.
    """
    if not 0 < weight < 1:
        raise InputError("the weight of the second system lies between 0 and 1")
    if {first.kind, second.kind} != {"decoded"}:
        return vote_layers(place, first, second, weight, cluster)
    info = DecodedInfo.of(first)
    sources = [fingerprint(source.settings) for source in (first, second)]
    settings = {"frame_seconds": FRAME_SECONDS, "cased_words": info.cased_words, "confidences": WORD_CONFIDENCE}
    written = shared_text_settings(first, second).identity()
    layer = WordsInfo.create(first.corpus, place, "words", sources=sources, weight=weight, **settings, **written)
    return cluster.run(CombineJob(layer, (first, second), weight), "Combining")
