"""The table `utterances`: a corpus's columns, and a struct for each layer.

Names of layers, columns and files reach DuckDB as values or in its expression objects, and never as SQL text.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import CaseExpression, ColumnExpression, ConstantExpression, Expression, FunctionExpression

from shard_tools.ahead import map_ahead
from shard_tools.corpus import CHANNEL_FIELD, INDEX_SCHEMA, OVERLAP_FIELD, Corpus
from shard_tools.layer import MEMBER, Layer
from shard_tools.storage import reading_threads
from shard_tools.user_columns import USER_KIND
from sstream.layers.columns import WORDS_SCHEMA
from sstream.progress import note
from sstream.sql.files import StoredFiles
from sstream.sql.mentions import Mentions

CORPUS_SCHEMA = pa.schema([*INDEX_SCHEMA, CHANNEL_FIELD, OVERLAP_FIELD])
CORPUS_COLUMNS = [*CORPUS_SCHEMA.names, "correction"]
# What a layer of words gains: the stored column that each field comes from, DuckDB's function, and its other arguments.
_DERIVED = {"text": ("words", "array_to_string", " "), "confidence": ("word_confidences", "list_avg")}


class UtteranceTable:
    """Builds the view `utterances` in one connection, for one query."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, corpus: Corpus, layers: Mapping[str, Layer]) -> None:
        self._connection, self._corpus, self._layers = connection, corpus, layers
        self.files, self._scans = StoredFiles(), 0
        connection.register_filesystem(self.files)

    def create(self, mentions: Mentions) -> None:
        corpus, layers = self._corpus, {name: each for name, each in self._layers.items() if mentions.has_layer(name)}
        index = self._scan([self.files.name(corpus.home, shard.index) for shard in corpus.shards], CORPUS_SCHEMA)
        outputs = [ColumnExpression(_column(0, n)).alias(name) for n, name in enumerate(CORPUS_SCHEMA.names)]
        sql = f"SELECT * FROM {index} AS utterance"
        if any(shard.rows for shard in corpus.shards):
            self._connection.register("kept_rows", _kept_rows(corpus))
            sql += " SEMI JOIN kept_rows USING (shard_0, row_0)"
        correction: Expression = ConstantExpression(None).cast(duckdb.sqltypes.VARCHAR)
        if corrected := [
            (key, *each[1:3]) for own in corpus.corrections.by_shard.values() for key, each in own.items()
        ]:
            names = ["corrected_id", "corrected_status", "corrected_text"]
            self._connection.register(
                "corrected", pa.table([pa.array(each, pa.string()) for each in zip(*corrected, strict=True)], names)
            )
            sql += f" LEFT JOIN corrected ON {_column(0, 0)} = corrected_id"
            correction, text = ColumnExpression("corrected_status"), CORPUS_SCHEMA.names.index("text")
            chosen = CaseExpression(correction.isnotnull(), ColumnExpression("corrected_text"))
            outputs[text] = chosen.otherwise(ColumnExpression(_column(0, text))).alias("text")
        outputs.append(correction.alias("correction"))
        for name, layer in layers.items():
            fields = {field: stored for field, stored in layer_fields(layer).items() if mentions.has_field(name, field)}
            join, struct = self._join(name, layer, fields)
            sql, outputs = sql + join, [*outputs, struct.alias(name)]
        order = " ORDER BY shard_0, row_0" if " JOIN " in sql else ""  # A join does not keep the corpus's order.
        self._connection.sql(sql + order).project(*outputs).create_view("utterances")

    def describe(self) -> str:
        """List the columns, for a user whose query has a mistake."""
        lines = [f"The table utterances has the columns {', '.join(CORPUS_COLUMNS)}"]
        for name, layer in self._layers.items():
            lines.append(", ".join(f"{_as_typed(name)}.{_as_typed(field)}" for field in layer_fields(layer)))
        return ",\n  ".join(lines)

    def _join(self, name: str, layer: Layer, fields: Mapping[str, pa.Field]) -> tuple[str, Expression]:
        """Return the SQL that joins a layer to the corpus, and the struct of its `fields`."""
        shards, scan = self._corpus.shards, self._scans
        commits = list(map_ahead(layer.find_commit, shards, reading_threads(layer.location)))
        if missing := [shard for shard, commit in zip(shards, commits, strict=True) if commit is None]:
            count = sum(shard.utterances for shard in missing)
            note(f"The layer {name} is unfinished, so it is null for {count:,} of {len(self._corpus):,} utterances")
        stored = {"id": pa.string()} | {column.name: column.type for column in fields.values()}
        files = [self.files.name(layer.location, commit.table) for commit in commits if commit]
        members = []
        for field, column in fields.items():
            value: Expression = ColumnExpression(_column(scan, list(stored).index(column.name)))
            if field != column.name:
                _, function, *arguments = _DERIVED[field]
                value = FunctionExpression(function, value, *map(ConstantExpression, arguments))
            members.append(value.alias(field))
        # A struct cannot be empty. It is so only if the query names a field that the layer lacks.
        struct = FunctionExpression("struct_pack", *(members or [ColumnExpression(_column(scan, 0)).alias("id")]))
        join = f" LEFT JOIN {self._scan(files, pa.schema(stored))} ON {_column(0, 0)} = {_column(scan, 0)}"
        return join, CaseExpression(ColumnExpression(_column(scan, 0)).isnotnull(), struct)

    def _scan(self, files: Sequence[str], schema: pa.Schema) -> str:
        """Return a subquery that reads parquet files, with the columns renamed by number. A missing column is null."""
        number, self._scans = self._scans, self._scans + 1
        names = [_column(number, position) for position in range(len(schema))]
        empty = pa.schema(zip(names, schema.types, strict=True)).empty_table()
        if not files:
            self._connection.register(f"empty_{number}", empty)
            return f"empty_{number}"
        types = self._connection.from_arrow(empty).types
        columns: list[dict[str, Any]] = [
            {"name": name, "type": str(type), "default_value": None} for name, type in zip(names, types, strict=True)
        ]
        self._connection.execute(f"SET VARIABLE files_{number} = ?", [files])
        self._connection.execute(f"SET VARIABLE schema_{number} = map(?, ?)", [schema.names, columns])
        return (
            f"(SELECT *, file_index AS shard_{number}, file_row_number AS row_{number} FROM read_parquet("
            f"getvariable('files_{number}'), schema = getvariable('schema_{number}'), hive_partitioning = false))"
        )


def layer_fields(layer: Layer) -> dict[str, pa.Field]:
    """Return the fields of a layer's struct, each with the stored column that it comes from. Lattices are left out."""
    has_words = layer.kind != USER_KIND and "frame_seconds" in layer.settings
    stored = {column.name: column for column in layer.schema() if column.name != "id" and column.type != MEMBER}
    if "status" not in stored:  # No shard is written yet, so only the columns that every such layer has are known.
        stored |= {column.name: column for column in WORDS_SCHEMA if has_words or column.name == "status"}
    derived = {field: stored.get(name) or WORDS_SCHEMA.field(name) for field, (name, *_) in _DERIVED.items()}
    return derived | stored if has_words else stored


def _kept_rows(subset: Corpus) -> pa.Table:
    shards = np.repeat(np.arange(len(subset.shards)), [shard.utterances for shard in subset.shards])
    return pa.table({"shard_0": shards, "row_0": np.concatenate([shard.row_numbers for shard in subset.shards])})


def _column(scan: int, position: int) -> str:
    return f"column_{scan}_{position}"


def _as_typed(name: str) -> str:
    """Return a name as a user has to write it in a query."""
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
