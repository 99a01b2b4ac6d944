"""A layer's words as they were spoken, without the punctuation, capitals and digits of written text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from sstream.confidence.columns import column
from sstream.lang.choices import Item
from sstream.lang.readings import Readings
from sstream.lang.text_settings import TextSettings
from sstream.layers.info import LayerInfo, read_symbols
from sstream.layers.transcripts import shard_transcripts


class SpokenWords:
    """Reads a layer's words, normalised by `text` or else by the layer's own settings.

    A word that `vocabulary` has as it is written stays whole. By default, that is the vocabulary of a decoded layer.
    """

    def __init__(self, layer: Layer, vocabulary: Iterable[str] | None = None, text: TextSettings | None = None) -> None:
        self._layer, self._info = layer, LayerInfo.of(layer)
        if vocabulary is None:
            vocabulary = read_symbols(layer).words[1:] if layer.kind == "decoded" else ()
        self._vocabulary, self._text = list(vocabulary), text or self._info.text_settings
        self._by_language: dict[str | None, Readings] = {}

    def normalize(self, words: Sequence[str], language: str | None = None) -> list[tuple[str, int]]:
        """Return the spoken words, each with the index of the written word that it comes from.

        `language` is the one that a recogniser detected. It applies if the settings name none.
        """
        return self._readings(language).normalize.with_origins(words)

    def rows(self, shard: Shard) -> list[Row]:
        """Return the rows with their status, language, words, times and word confidences, as far as the layer has them.

        Words that come from one written word share its time and its confidences, and `origins` has its index.
        """
        confidences = [column(name) for name, level in self._info.confidences.items() if level == "word"]
        rows = self._written_rows(shard, "status", "word_starts", "word_ends", *confidences)
        for row in (row for row in rows if row["words"] is not None):
            spoken = self.normalize(row["words"], row.get("language"))
            row["words"], origins = [word for word, _ in spoken], np.array([origin for _, origin in spoken], np.int64)
            row |= {name: np.array(row[name], np.float32)[origins] for name in confidences} | {"origins": origins}
            if "word_starts" in row:
                starts, ends = (np.array(row[name], np.int32)[origins] for name in ("word_starts", "word_ends"))
                place, count = (
                    np.arange(len(origins)) - np.searchsorted(origins, origins),
                    np.bincount(origins)[origins],
                )
                row["word_starts"], row["word_ends"] = (
                    (starts + (ends - starts) * at // count).astype(np.int32) for at in (place, place + 1)
                )
        return rows

    def with_transcripts(self, shard: Shard) -> Iterator[tuple[list[str] | None, Row]]:
        """Yield each row with its utterance's transcript, which is normalised alike, or None if it has none."""
        for said, row in zip(shard_transcripts(self._layer.corpus, shard), self.rows(shard), strict=True):
            yield said and [word for word, _ in self.normalize(said, row.get("language"))], row

    def scored_pairs(self, shard: Shard) -> Iterator[tuple[Sequence[Item] | None, Sequence[Item]]]:
        """Yield each utterance's reference, or None if it has none, and its hypothesis, with all their readings."""
        for said, row in zip(shard_transcripts(self._layer.corpus, shard), self._written_rows(shard), strict=True):
            readings = self._readings(row.get("language"))
            yield said and readings.of_reference(said), readings.of_hypothesis(row["words"] or [])

    def _written_rows(self, shard: Shard, *columns: str) -> list[Row]:
        table = self._layer.read(shard).table
        if "words" not in table.column_names:
            raise InputError(f"{self._layer.location} is a layer of kind {self._layer.kind!r}, which has no words")
        wanted = [name for name in ("language", "words", *columns) if name in table.column_names]
        return list(table.select(wanted).to_pylist())

    def _readings(self, detected: str | None) -> Readings:
        if (language := self._text.language or self._info.language or detected) not in self._by_language:
            text, keep_case = self._text.changed(language=language), bool(self._info.cased_words)
            self._by_language[language] = Readings(text.normalizer(self._vocabulary, keep_case))
        return self._by_language[language]
