"""Find which columns of which layers a query uses.

DuckDB skips the unused columns of a table, but it reads a whole struct when one field is wanted, and it runs a join
whose result is not wanted. So the table is built with only the layers and fields that the query mentions.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import duckdb

# These can use a column without naming it, as `SELECT *` does.
_UNNAMED_USES = {"STAR", "POSITIONAL_REFERENCE", "PIVOT", "TABLE_FUNCTION", "SHOW_REF"}


class Mentions:
    """The names in a query's syntax tree, in lower case, since SQL ignores letter case."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, sql: str) -> None:
        [(text,)] = connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
        tree = json.loads(text)
        nodes = list(_nodes(tree))
        self._paths = [[name.lower() for name in node["column_names"]] for node in nodes if "column_names" in node]
        self._paths += [[name.lower()] for node in nodes for name in node.get("using_columns", ())]
        calls = [node["qualified_name"]["path"] for node in nodes if node.get("class") == "FUNCTION"]
        self._paths += [[name.lower() for name in path[:-1]] for path in calls if len(path) > 1]  # as in a.text.upper()
        tables = {(node.get("alias") or node["table_name"]).lower() for node in nodes if node.get("table_name")}
        takes_a_row = any(path[-1] in tables for path in self._paths)
        self._is_everything = tree["error"] or takes_a_row or any(map(_uses_unnamed_columns, nodes))

    def has_layer(self, layer: str) -> bool:
        return bool(self._is_everything) or any(layer.lower() in path for path in self._paths)

    def has_field(self, layer: str, field: str) -> bool:
        layer = layer.lower()
        rests = [path[place + 1 :] for path in self._paths for place, name in enumerate(path) if name == layer]
        return bool(self._is_everything) or any(rest[:1] in ([], [field.lower()]) for rest in rests)


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(child)


def _uses_unnamed_columns(node: dict[str, Any]) -> bool:
    renames_by_position = bool(node.get("column_name_alias"))
    return str(node.get("type")) in _UNNAMED_USES or node.get("ref_type") == "NATURAL" or renames_by_position
