"""A feature layer: each utterance's status and statistics, and optionally its features."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, LayerShard, Row
from shard_tools.storage import Place
from sstream.features.frontend import extract, normalize
from sstream.features.spectral import FeatureSettings
from sstream.status import Status

# A corpus is sorted by speaker, so a speaker's statistics are merged from neighbouring shards alone.
SPEAKER_REACH_SHARDS = 8


@dataclass(frozen=True)
class FeatureJob:
    layer: Layer

    schema = pa.schema(
        {"id": pa.string(), "status": pa.string(), "statistics": pa.list_(pa.float64()), "features": pa.binary()}
    )

    @classmethod
    def create(cls, corpus: Corpus, place: Place, settings: FeatureSettings, cached: bool) -> FeatureJob:
        """Unless `cached`, only the statistics are kept, and readers compute the features again."""
        return cls(Layer.create(corpus, place, "features", {"features": settings.model_dump(), "cached": cached}))

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        corpus, settings = self.layer.corpus, FeatureSettings(**self.layer.settings["features"])
        utterances = corpus.utterances(shard)
        for number in numbers:
            raw = extract(corpus.audio(shard, utterances[number]), settings)
            matrix = raw.matrix.tobytes() if self.layer.settings["cached"] else None
            yield {"status": raw.status, "statistics": raw.statistics(), "features": matrix}

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        return {}


class ShardFeatures:
    """The normalised features of one shard's utterances, read when asked for."""

    def __init__(self, layer: Layer, shard: Shard) -> None:
        self._layer, self._shard = layer, shard
        self._settings = FeatureSettings(**layer.settings["features"])
        self._rows = layer.read(shard)
        self.utterances = layer.corpus.utterances(shard)
        self._speakers = self._merge_speakers()

    def status(self, number: int) -> Status:
        return Status(self._rows.value("status", number))

    def __getitem__(self, number: int) -> np.ndarray:
        utterance, cached = self.utterances[number], self._rows.bulky("features", number)
        if cached is None:
            matrix = extract(self._layer.corpus.audio(self._shard, utterance), self._settings).matrix
        else:
            matrix = np.frombuffer(cached, "<f2").reshape(-1, self._settings.raw_dimension)
        return normalize(matrix, self._speakers[utterance.speaker], self._settings)

    def _merge_speakers(self) -> dict[str, np.ndarray]:
        totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1 + 2 * self._settings.raw_dimension))

        def add(rows: LayerShard, number: int, speaker: str) -> None:
            if rows.value("status", number) != Status.CRASHED:
                totals[speaker] += rows.array("statistics", number)

        for number, utterance in enumerate(self.utterances):
            add(self._rows, number, utterance.speaker)
        corpus = self._layer.corpus
        at = corpus.position(self._shard)
        before, after = (
            corpus.shards[max(at - SPEAKER_REACH_SHARDS, 0) : at],
            corpus.shards[at + 1 :][:SPEAKER_REACH_SHARDS],
        )
        for edge, neighbours in (0, before[::-1]), (-1, after):
            speaker = self.utterances[edge].speaker
            for shard in neighbours:
                numbers = [n for n, other in enumerate(corpus.utterances(shard)) if other.speaker == speaker]
                if numbers:
                    rows = self._layer.read(shard, "status", "statistics")
                    for number in numbers:
                        add(rows, number, speaker)
                if len(numbers) < shard.utterances:
                    break
        return totals
