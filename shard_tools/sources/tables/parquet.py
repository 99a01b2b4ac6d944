"""Parquet files whose rows name audio files, or hold the audio itself as Hugging Face datasets do."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from shard_tools.audio.signatures import HEAD_BYTES, sniff_format
from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.files import has_suffix, is_audio
from shard_tools.sources.listing import Reading
from shard_tools.sources.tables.cells import Embedded, Row, Table, cell_text
from shard_tools.sources.tables.fields import candidates, match_fields
from shard_tools.text import MAX_LINE_CHARACTERS, Line

SUFFIXES = (".parquet", ".pq")
MAX_CHUNK_BYTES = 4 << 30  # of one column in one row group, uncompressed

_BATCH_BYTES = 256 << 20
_AUDIO_PARTS = {"bytes", "path", "array"}


def open_tables(path: Path, reading: Reading, finder: AudioFinder) -> list[Table]:
    return [_table(path)]


def _table(path: Path) -> Table:
    with _opened(path) as file:
        schema = file.schema_arrow
    wanted = [column.name for column in schema if _may_hold_a_field(column.type)]

    def rows() -> Iterator[tuple[Line, Row]]:
        number = 0
        with _opened(path) as file:
            for group in range(file.num_row_groups):
                size = _batch_size(path, file.metadata.row_group(group), wanted)
                for batch in file.iter_batches(size, [group], wanted, use_threads=False):
                    for row in batch.to_pylist():
                        number += 1
                        yield Line(path, number, ""), {name: _cell(name, value) for name, value in row.items()}

    return Table(path, schema.names, rows, is_typed=True)


def has_audio_column(path: Path) -> bool:
    """Return whether a file is parquet that has a column of audio, as the index of a corpus has not."""
    if not has_suffix(path.name, SUFFIXES):
        return False
    try:
        table = _table(path)
        _, first = next(table.rows(), (None, {}))
    except InputError:
        return True  # so that the damage is reported
    has_audio = any(isinstance(cell, Embedded) or is_audio(cell_text(cell)) for cell in first.values())
    return has_audio or "audio" in match_fields(table.names)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with path.open("rb") as raw:
            yield pq.ParquetFile(raw, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise InputError(f"{path} cannot be read as parquet: {error}") from None


def _may_hold_a_field(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return any(part.name in _AUDIO_PARTS for part in kind)
    return not pa.types.is_nested(kind)


def _batch_size(path: Path, group: pq.RowGroupMetaData, wanted: list[str]) -> int:
    """Check a row group's sizes before it is decompressed, and return how many rows can be read at once.

    No value is larger than its column's chunk, but every row may repeat that value.
    """
    largest = 1
    for chunk in map(group.column, range(group.num_columns)):
        name, size = chunk.path_in_schema, chunk.total_uncompressed_size
        if name not in wanted and name.partition(".")[0] not in wanted:
            continue
        if size > MAX_CHUNK_BYTES:
            raise InputError(f"{path}: {name} is past the limit of {MAX_CHUNK_BYTES:,} bytes in one row group")
        is_text = name in wanted and chunk.physical_type == "BYTE_ARRAY" and candidates("text", [name])
        if is_text and size > 5 * MAX_LINE_CHARACTERS * group.num_rows:
            raise InputError(f"{path}: {name} is past the limit of {MAX_LINE_CHARACTERS:,} characters in a row")
        largest = max(largest, size)
    return min(max(_BATCH_BYTES // largest, 1), 1024)


def _cell(column: str, value: Any) -> Any:
    """Turn audio into `Embedded`, or into its path if the row has nothing else of it."""
    if isinstance(value, bytes):
        if sniff_format(value[:HEAD_BYTES]):
            return Embedded("", value)
        return value.decode(errors="surrogateescape") if b"\0" not in value else None
    if not isinstance(value, dict):
        return value
    name = value.get("path") or ""
    if isinstance(data := value.get("bytes"), bytes):
        is_sound = is_audio(name) or candidates("audio", [column]) or sniff_format(data[:HEAD_BYTES])
        return Embedded(name, data) if is_sound else None
    if value.get("array") is not None and value.get("sampling_rate"):
        return Embedded(name, _as_wav(value["array"], value["sampling_rate"]))
    return name


def _as_wav(samples: list[float], sample_rate: int) -> bytes:
    """Return samples as a WAV file of floats. Unusable samples give an empty file, which packing reports."""
    buffer = io.BytesIO()
    try:
        soundfile.write(buffer, np.asarray(samples, np.float32).T, int(sample_rate), "FLOAT", format="WAV")
    except (soundfile.LibsndfileError, ValueError, TypeError, OverflowError):
        return b""
    return buffer.getvalue()
