"""The command that runs SQL over a corpus and its layers."""

import json
import math
import sys
from decimal import Decimal
from itertools import chain, islice
from typing import Annotated, Any

import sstream
from sstream.cli import options
from sstream.cli.options import argument

_MAX_PADDED_WIDTH = 40


def query(
    corpus: options.Corpus,
    sql: Annotated[str, argument("SQL", "A SELECT statement over the table utterances.")],
    as_json: options.Json = False,
    layers: options.OtherLayers = None,
) -> None:
    """Run SQL over a corpus and its layers. The table utterances has the corpus's columns, and a struct for each layer.

    Example: sstream query corpora/calls "SELECT whisper.status, sum(seconds) FROM utterances GROUP BY ALL"
    """
    table = sstream.query(corpus, sql, layers=options.named_layers(layers))
    names = _distinct(table.column_names)
    rows = (row for batch in table.rename_columns(names).to_batches(1024) for row in batch.to_pylist())
    if as_json:
        print("[")
        for number, row in enumerate(rows, 1):
            print(_as_json(row) + ("," if number < len(table) else ""))
        print("]")
        return
    lines = chain([names], ([_as_cell(value) for value in row.values()] for row in rows))
    first_lines = list(islice(lines, 1000))
    widths = [min(max(map(len, column)), _MAX_PADDED_WIDTH) for column in zip(*first_lines, strict=True)]
    for line in chain(first_lines, lines):
        print("  ".join(map(str.ljust, line, widths)).rstrip() if sys.stdout.isatty() else "\t".join(line))


def _distinct(names: list[str]) -> list[str]:
    """Number the columns that have one name, such as `text` and `whisper.text`, so that JSON loses none of them."""
    distinct: list[str] = []
    for name in names:
        numbered = (f"{name}_{number}" for number in range(1, 2 * len(names)))
        distinct.append(name if name not in distinct else next(new for new in numbered if new not in names + distinct))
    return distinct


def _as_cell(value: Any) -> str:
    """Text is printed as it is, unless it would break the line or steer the terminal."""
    if isinstance(value, float):
        return f"{value:.7g}" if abs(value) < 1e6 else f"{value:.1f}"
    return value if isinstance(value, str) and value.isprintable() else _as_json(value)


def _as_json(value: Any) -> str:
    return json.dumps(_plain(value), ensure_ascii=False, default=str)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null. DuckDB gives sums of integers as decimals."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
