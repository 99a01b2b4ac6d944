"""Give plain words the capitals and punctuation that Whisper writes, so that fine-tuning does not unlearn them.

Wherever Whisper's own decoding has the same words, its spelling of them is taken. Text that already has both letter
cases or any punctuation stays as it is.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import kaldialign
import numpy as np

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.features.settings import FRAME_SECONDS
from sstream.lang.normalizer import Normalizer
from sstream.layers.columns import WORDS_SCHEMA
from sstream.layers.info import WordsInfo
from sstream.runner.job import Job
from sstream.status import Status

_GAP = ""


def is_plain(words: Sequence[str]) -> bool:
    text = " ".join(words)
    has_punctuation = any(unicodedata.category(c)[0] == "P" and c not in "'’-[]_" for c in text)
    return not has_punctuation and text in (text.lower(), text.upper())


def restyle(plain: Sequence[str], written: Sequence[str], normalize: Normalizer) -> list[tuple[str, int, int]]:
    """Return the words of `plain` in the style of `written`, each with the first and last index that it stands for."""
    said, heard = normalize.with_origins(plain), normalize.with_origins(written)
    match_of: dict[int, int] = {}
    at_said = at_heard = 0
    for one, other in kaldialign.align([word for word, _ in said], [word for word, _ in heard], _GAP):
        if one == other:
            match_of[at_said] = at_heard
        at_said, at_heard = at_said + (one != _GAP), at_heard + (other != _GAP)
    styled, at = [], 0
    while at < len(said):
        word, count = said[at][0], 1
        if at in match_of:  # One written word, such as "21st", can stand for several spoken ones. All must match.
            origin = heard[match_of[at]][1]
            parts = [number for number, (_, own) in enumerate(heard) if own == origin]
            if parts == [match_of.get(at + n) for n in range(len(parts))]:
                word, count = written[origin], len(parts)
        styled.append((word, said[at][1], said[at + count - 1][1]))
        at += count
    return styled


@dataclass(frozen=True)
class RestyleJob(Job):
    words: Layer
    decoded: Layer

    schema = WORDS_SCHEMA

    @cached_property
    def _normalize(self) -> Normalizer:
        return Normalizer(WordsInfo.of(self.decoded).language)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        tables = (layer.read(shard).table for layer in (self.words, self.decoded))
        given, heard = (
            table.select([n for n in self.schema.names if n in table.column_names]).to_pylist() for table in tables
        )
        return (self._row(given[number], heard[number]) for number in numbers)

    def _row(self, given: Row, heard: Row) -> Row:
        if given["status"] != Status.OK:
            return {"status": given["status"]}
        words, info = given["words"], WordsInfo.of(self.words)
        styled = [(word, number, number) for number, word in enumerate(words)]
        if is_plain(words):
            styled = restyle(words, heard["words"] or [], self._normalize)
        step = round(info.frame_seconds / FRAME_SECONDS)
        starts, ends = (
            [given["word_starts"][first] * step for _, first, _ in styled],
            [given["word_ends"][last] * step for *_, last in styled],
        )
        if not info.confidences and heard["words"]:  # A transcript has no times, so it takes the span of the speech.
            starts, ends = [heard["word_starts"][0]] * len(styled), [heard["word_ends"][-1]] * len(styled)
        confidences = given.get("word_confidences") or np.ones(len(words))
        return {
            "status": Status.OK,
            "words": [word for word, *_ in styled],
            "word_starts": starts,
            "word_ends": ends,
            "word_confidences": [float(min(confidences[first : last + 1])) for _, first, last in styled],
        }


def restyle_layer(place: Place, words: Layer, decoded: Layer, cluster: Cluster) -> Layer:
    """Write the layer `words` in the style of Whisper's layer `decoded`."""
    sources = [fingerprint(layer.settings) for layer in (words, decoded)]
    layer = WordsInfo.create(
        words.corpus, place, "words", frame_seconds=FRAME_SECONDS, confidences=WORD_CONFIDENCE, sources=sources
    )
    return cluster.run(RestyleJob(layer, words, decoded), "Adding capitals and punctuation")
