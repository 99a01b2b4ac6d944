"""Combine two layers of which at least one has no lattices, by how their words agree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.agreement import vote
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.features.settings import FRAME_SECONDS
from sstream.lang.text_settings import TextSettings
from sstream.layers.columns import WORDS_SCHEMA, words_row
from sstream.layers.info import LayerInfo, WordsInfo
from sstream.layers.spoken_words import SpokenWords
from sstream.runner.job import Job
from sstream.status import Status

# These tell of the audio, and not of one recogniser's failure, so the other cannot overrule them.
_VETOES = Status.NO_SPEECH, Status.WRONG_LANGUAGE


@dataclass(frozen=True)
class VoteJob(Job):
    sources: tuple[Layer, Layer]
    weight: float

    schema = WORDS_SCHEMA

    @cached_property
    def _readers(self) -> list[SpokenWords]:
        return [SpokenWords(source, (), LayerInfo.of(self.layer).text_settings) for source in self.sources]

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        first, second = (reader.rows(shard) for reader in self._readers)
        seconds = [WordsInfo.of(source).frame_seconds for source in self.sources]
        return (self._row([first[number], second[number]], seconds) for number in numbers)

    def _row(self, rows: list[Row], frame_seconds: list[float]) -> Row:
        statuses = [row["status"] for row in rows]
        usable = [bool(row["words"]) and row["status"] in (Status.OK, Status.CLIPPED) for row in rows]
        words: list[list[str]] = [
            row["words"] if is_usable else [] for row, is_usable in zip(rows, usable, strict=True)
        ]
        confidences = [row.get("word_confidences", np.ones(len(row["words"] or ()))) for row in rows]
        folded = [[word.casefold() for word in own] for own in words]
        votes = list(vote(folded, confidences, self.weight if all(usable) else float(usable[1])))
        times = ([rows[n][name][at] * frame_seconds[n] for n, at, _ in votes] for name in ("word_starts", "word_ends"))
        row = words_row(
            [words[n][at] for n, at, _ in votes], next(times), next(times), [each.confidence for each in votes]
        )
        faults = [status for status in statuses if status in _VETOES or Status.OK not in statuses]
        return row | {"status": faults[0]} if faults else row


def shared_text_settings(first: Layer, second: Layer) -> TextSettings:
    """Return the settings for a combination: it is normalised if either layer is, in the language that either names."""
    one, other = WordsInfo.of(first), WordsInfo.of(second)
    return TextSettings(normalize=one.normalize or other.normalize, language=one.language or other.language)


def vote_layers(place: Place, first: Layer, second: Layer, weight: float, cluster: Cluster) -> Layer:
    """Write the normalised words that win, each with a confidence that says whether both layers have it."""
    settings = {"sources": [fingerprint(source.settings) for source in (first, second)], "weight": weight}
    words = {
        "frame_seconds": FRAME_SECONDS,
        "confidences": WORD_CONFIDENCE,
        **shared_text_settings(first, second).identity(),
    }
    layer = WordsInfo.create(first.corpus, place, "words", **settings, **words)
    return cluster.run(VoteJob(layer, (first, second), weight), "Combining")
