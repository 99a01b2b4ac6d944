"""A table of corrections, such as a filled-in export of `to-transcribe`, in any format that `pack` reads."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from shard_tools.errors import InputError
from shard_tools.manifest import fingerprint
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.files import has_suffix
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables import table
from shard_tools.sources.tables.cells import cell_text, is_missing, unguarded
from shard_tools.text import Line, duplicate_error, split_words

REJECTION = "[reject]"
_ID_COLUMNS = "original", "id"
_EXPORTED_FILE = re.compile(r"audio/\d{5,}-([0-9a-f]{8})\.flac")


class CorrectionTable(NamedTuple):
    """The text of each row that has any, by the id of its utterance, and the number of the other rows."""

    texts: dict[str, Line]
    empty_rows: int


def exported_file(rank: int, key: str) -> str:
    """Name an utterance's audio after its id. A spreadsheet may turn the id 007 into 7, but leaves this name alone."""
    return f"audio/{rank:05d}-{_tag(key)}.flac"


def read_correction_table(path: Path, encoding: str | None, ids: Collection[str]) -> CorrectionTable:
    """`ids` are those of the corpus."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    if not has_suffix(path.name, table.SUFFIXES):
        raise InputError(f"{path} is not a table: expected CSV, TSV, JSON, xlsx, ods or parquet")
    texts: dict[str, Line] = {}
    usable, empty_rows, ids_by_tag = 0, 0, cache(lambda: _ids_by_tag(ids))
    for each in table.open_tables(path, Reading(encoding, columns={"text": "text"}), AudioTree(path.parent, [])):
        names = {name.strip().casefold(): name for name in each.names}
        key_column = next((names[name] for name in _ID_COLUMNS if name in names), None)
        if "text" not in names or not key_column:
            continue
        usable += 1
        for line, row in each.rows():
            key, text, file = (cell_text(row.get(name)) for name in (key_column, names["text"], names.get("file", "")))
            if not text or (is_missing(text) and not each.is_typed):
                empty_rows += 1
                continue
            key, text = (cell if each.is_typed else unguarded(cell) for cell in (key, text))
            if (exported := _EXPORTED_FILE.fullmatch(file)) and exported[1] != _tag(key):
                if len(fitting := ids_by_tag().get(exported[1], [])) != 1:
                    raise line.error(f"{file} is not the audio of {key!r}, so nothing was imported")
                key = fitting[0]
            if key not in ids:
                raise line.error(
                    f"the corpus has no utterance {key!r}, so nothing was imported. `sstream query` lists its ids"
                )
            found = Line(line.path, line.number, " ".join(split_words(text)))
            if texts.setdefault(key, found).text != found.text:
                raise duplicate_error(key, line, texts[key])
    if not usable:
        raise InputError(f"{path} needs a column `text`, and a column `original` or `id` with the utterances' ids")
    return CorrectionTable(texts, empty_rows)


def _tag(key: str) -> str:
    return fingerprint(key)[:8]


def _ids_by_tag(ids: Collection[str]) -> dict[str, list[str]]:
    return {tag: list(own) for tag, own in groupby(sorted(ids, key=_tag), _tag)}
