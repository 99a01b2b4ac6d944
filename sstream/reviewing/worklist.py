"""The utterances under review: their order, their words, and the edits to them."""

from __future__ import annotations

import threading
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from shard_tools.ahead import map_ahead
from shard_tools.audio.waveform import encode_audio, read_waveform
from shard_tools.corpus import Utterance
from shard_tools.corrections import CORRECTED, REJECTED, UNCHANGED, Correction, Corrections
from shard_tools.errors import InputError
from shard_tools.layer import Layer, LayerShard, Row, layer_names
from shard_tools.storage import Location, reading_threads
from shard_tools.text import split_words
from sstream.exports.usefulness import doubts, most_useful_first
from sstream.lang.scripts import join_words
from sstream.layers.survey import not_worth_transcribing
from sstream.reviewing.alternatives import alternatives, timed_words

PAGE_ROWS = 50
_KEPT_SHARDS = 16


class Filter(NamedTuple):
    """`status` is `unchanged`, `corrected`, `rejected` or a status of the layer. `where` is a condition in SQL."""

    speaker: str = ""
    status: str = ""
    text: str = ""
    where: str = ""


class Worklist:
    """The order is fixed when it is made, so that an edit does not move the list. Several threads may call it."""

    def __init__(self, layer: Layer, second: Layer | None) -> None:
        self._layer, self._second, self._corpus = layer, second, layer.corpus
        self._corrections, self._lock = self._corpus.corrections, threading.Lock()
        self._packed, threads = self._corpus.as_packed, reading_threads(layer.location) or 2
        uncorrected = replace(layer, corpus=self._packed)
        tables = map_ahead(lambda pair: doubts(uncorrected, pair[1], pair[0]), enumerate(self._corpus.shards), threads)
        table = pa.concat_tables(tables).combine_chunks()
        done = [key for own in self._corrections.by_shard.values() for key in own]
        self._table = most_useful_first(table, {*not_worth_transcribing(self._corpus), *done})
        self._read = lru_cache(_KEPT_SHARDS)(self._read_shard)

    def page(self, wanted: Filter, offset: int) -> dict[str, Any]:
        """Return the number of utterances that pass a filter, and some of them from `offset` on."""
        table, corrections = self._table, self._latest()
        if wanted.speaker:
            table = table.filter(pc.match_substring(table["speaker"], wanted.speaker, ignore_case=True))
        if wanted.status in (CORRECTED, REJECTED, UNCHANGED):
            ids = [
                key
                for key, each in corrections.by_id.items()
                if (each.status == wanted.status) != (wanted.status == UNCHANGED)
            ]
            has_it = _is_among(table, ids)
            table = table.filter(pc.invert(has_it) if wanted.status == UNCHANGED else has_it)
        elif wanted.status:
            table = table.filter(pc.equal(table["status"], wanted.status))
        if text := unicodedata.normalize("NFC", wanted.text):
            ids = [key for key, each in corrections.by_id.items() if text.casefold() in (each.text or "").casefold()]
            columns = (
                pc.match_substring(table[name].fill_null(""), text, ignore_case=True)
                for name in ("draft", "text", "id")
            )
            table = table.filter(reduce(pc.or_, columns, _is_among(table, ids)))
        if wanted.where.strip():
            from sstream.sql.query import ids_where  # DuckDB is slow to import.

            table = table.filter(
                _is_among(table, ids_where(self._corpus.with_corrections(corrections), wanted.where, self._outside))
            )
        rows = [self._with_correction(row, corrections) for row in table.slice(offset, PAGE_ROWS).to_pylist()]
        statuses = [UNCHANGED, CORRECTED, REJECTED, *sorted(self._table["status"].unique().to_pylist())]
        return {"total": len(table), "rows": rows, "statuses": statuses}

    def utterance(self, key: str) -> dict[str, Any]:
        """Return an utterance's row with its decoded words, their times in seconds, and their confidences."""
        row = self._row(key)
        utterances, rows = self._read(row["shard"])
        words = [word._asdict() for word in timed_words(self._layer, rows, row["row"])]
        return self._with_correction(row, self._latest()) | {"words": words, "seconds": utterances[row["row"]].seconds}

    def alternatives(self, key: str) -> list[list[str]]:
        """Return other words for each decoded word, the likeliest first."""
        row = self._row(key)
        shard = self._corpus.shards[row["shard"]]
        return alternatives(self._layer, self._read(row["shard"])[1], self._second, shard, row["row"])

    def audio(self, key: str) -> bytes:
        """Return an utterance as a WAV file, which every browser plays."""
        row = self._row(key)
        utterance = self._read(row["shard"])[0][row["row"]]
        if not (rate := utterance.sample_rate):
            raise InputError("the corpus holds features from feats.scp, and no audio to listen to")
        samples = read_waveform(
            self._corpus.audio(self._corpus.shards[row["shard"]], utterance), rate := max(rate, 8000)
        )
        return encode_audio(samples, rate, format="WAV")

    def edit(self, key: str, status: str, text: str | None, revision: int) -> dict[str, Any]:
        """Store an edit that is based on `revision` of the utterance, and only then return its new row."""
        row = self._row(key)
        if status not in (CORRECTED, REJECTED, UNCHANGED):
            raise InputError(f"there is no status {status!r}")
        words = " ".join(split_words(text or "")) if status == CORRECTED else None
        change = Correction(self._corpus.shards[row["shard"]].name, status, words)
        with self._lock:
            self._corrections = self._corrections.store(self._corpus.home, {key: change}, {key: revision})
            return self._with_correction(row, self._corrections)

    @property
    def _outside(self) -> list[Location]:
        """The layers under review that a query would not find in the corpus."""
        inside = {
            str(folder / "layers" / name)
            for folder in (self._corpus.location, self._corpus.home)
            for name in layer_names(self._corpus)
        }
        return [each.location for each in (self._layer, self._second) if each and str(each.location) not in inside]

    def _latest(self) -> Corrections:
        with self._lock:
            self._corrections = self._corrections.brought_up_to_date(self._corpus.home)
            return self._corrections

    def _row(self, key: str) -> Row:
        if (at := pc.index(self._table["id"], key).as_py()) < 0:
            raise InputError(f"there is no utterance {key!r}")
        return dict(self._table.slice(at, 1).to_pylist()[0])

    def _with_correction(self, row: Row, corrections: Corrections) -> dict[str, Any]:
        """`text` is what the editor starts with: the correction, or else the transcript, or else the decoded words."""
        key = row["id"]
        status, own = corrections.status(key), row["text"] or join_words(row["draft"].split())
        text = corrections.by_id[key].text if status == CORRECTED else own
        shown = {name: row[name] for name in ("id", "speaker", "status")}
        return shown | {"text": text, "correction": status, "revision": corrections.revision_of(key)}

    def _read_shard(self, position: int) -> tuple[list[Utterance], LayerShard]:
        shard = self._corpus.shards[position]
        rows = self._layer.read(shard)
        rows.expect([])  # Single lattices are read, and not the whole file.
        return self._packed.utterances(shard), rows


def _is_among(table: pa.Table, ids: Iterable[str]) -> pa.ChunkedArray:
    return pc.is_in(table["id"], pa.array(list(ids), pa.string()))
