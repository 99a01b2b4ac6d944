"""A table of corrections, such as a filled-in export of `to-transcribe`, in any format that `pack` reads."""

from __future__ import annotations

from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.files import has_suffix
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables import table
from shard_tools.sources.tables.cells import cell_text, is_missing, unguarded
from shard_tools.text import Line, duplicate_error, split_words

REJECTION = "[reject]"
_ID_COLUMNS = "original", "id"


def read_correction_table(path: Path, encoding: str | None) -> dict[str, Line]:
    """Return the text of each row that has any, by the id of its utterance."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    if not has_suffix(path.name, table.SUFFIXES):
        raise InputError(f"{path} is not a table: expected CSV, TSV, JSON, xlsx, ods or parquet")
    texts: dict[str, Line] = {}
    usable = 0
    for each in table.open_tables(path, Reading(encoding, columns={"text": "text"}), AudioTree(path.parent, [])):
        names = {name.strip().casefold(): name for name in each.names}
        if "text" not in names or not (
            key_column := next((names[name] for name in _ID_COLUMNS if name in names), None)
        ):
            continue
        usable += 1
        for line, row in each.rows():
            key, text = (cell_text(row.get(name)) for name in (key_column, names["text"]))
            if not text or (is_missing(text) and not each.is_typed):
                continue
            key, text = (cell if each.is_typed else unguarded(cell) for cell in (key, text))
            found = Line(line.path, line.number, " ".join(split_words(text)))
            if texts.setdefault(key, found).text != found.text:
                raise duplicate_error(key, line, texts[key])
    if not usable:
        raise InputError(f"{path} needs a column `text`, and a column `original` or `id` with the utterances' ids")
    return texts
