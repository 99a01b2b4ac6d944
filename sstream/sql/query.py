"""Run a user's query. It can only read, and DuckDB neither downloads nor loads an extension for it."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import duckdb
import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, OtherLayers, layer_names, locate_layer
from shard_tools.storage import reading_threads
from sstream.sql.mentions import Mentions
from sstream.sql.table import CORPUS_COLUMNS, UtteranceTable

_NO_EXTENSIONS = dict.fromkeys(
    ("autoinstall_known_extensions", "autoload_known_extensions", "allow_community_extensions"), False
)


def run_query(corpus: Corpus, sql: str, other_layers: OtherLayers) -> pa.Table:
    layers = _open_layers(corpus, other_layers)
    with tempfile.TemporaryDirectory(prefix="sstream-") as spill:
        config: dict[str, Any] = {"temp_directory": spill, "python_enable_replacements": False, **_NO_EXTENSIONS}
        if threads := max(map(reading_threads, [corpus.home, *(layer.location for layer in layers.values())])):
            config["threads"] = threads
        with duckdb.connect(config=config) as connection:
            connection.execute("SET enable_progress_bar = false")
            table = UtteranceTable(connection, corpus, layers)
            try:
                if [each.type for each in connection.extract_statements(sql)] != [duckdb.StatementType.SELECT]:
                    raise InputError("a query is one SELECT statement, such as: SELECT count(*) FROM utterances")
                table.create(Mentions(connection, sql))
                return connection.sql(sql).to_arrow_table()
            except duckdb.Error as error:
                is_mistake = isinstance(error, duckdb.ProgrammingError | duckdb.DataError)
                message = f"{error}\n\n{table.describe()}" if is_mistake and not table.files.fault else str(error)
                raise table.files.fault or InputError(message) from None


def ids_where(corpus: Corpus, condition: str, other_layers: OtherLayers) -> set[str]:
    """Return the ids of the utterances for which a condition in SQL is true."""
    found = run_query(corpus, f"SELECT id FROM utterances WHERE (\n{condition.rstrip().rstrip(';')}\n)", other_layers)
    return set(found["id"].to_pylist())


def _open_layers(corpus: Corpus, others: OtherLayers) -> dict[str, Layer]:
    """Open the layers inside the corpus and the `others`, by their names in the table.

    SQL ignores letter case, and a name cannot stand for two things. So a layer whose name is taken gets `_layer` added.
    """
    if not isinstance(others, Mapping):
        places = [others] if isinstance(others, str) or not isinstance(others, Sequence) else others
        others = {PurePath(str(locate_layer(corpus, place))).name: place for place in places}
        if len(others) < len(places):
            raise InputError("two layers have the same name: give each its own, as in --layer NAME=PATH")
    layers, taken = dict[str, Layer](), set(CORPUS_COLUMNS)
    for name, place in ({name: name for name in layer_names(corpus)} | dict(others)).items():
        column = name
        while column.lower() in taken:
            column += "_layer"
        taken.add(column.lower())
        layers[column] = Layer(corpus, place)
    return layers
