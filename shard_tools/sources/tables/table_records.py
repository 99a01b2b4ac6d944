"""Turn the rows of a table into records, and say which columns were used."""

from __future__ import annotations

import json
import math
import os
import statistics
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

from shard_tools.audio.channels import parse_channel
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.files import find_file, has_suffix
from shard_tools.sources.listing import Listing
from shard_tools.sources.measure import has_sides, measure
from shard_tools.sources.plain_text import read_plain_text
from shard_tools.sources.records import Record
from shard_tools.sources.splits import split_named
from shard_tools.sources.tables import parquet, time_units
from shard_tools.sources.tables.cells import (
    SAMPLE_ROWS,
    Embedded,
    Row,
    Table,
    cell_text,
    channel_text,
    is_missing,
    is_text_file,
    unguarded,
)
from shard_tools.sources.tables.columns import Choices, find_columns
from shard_tools.sources.tables.embedded_audio import EmbeddedStore
from shard_tools.sources.tables.fields import TIME_FIELDS, match_fields, names_text_files
from shard_tools.text import Line

_SAMPLE_BYTES = 50_000_000
_MEASURED_RECORDINGS = 3


class TableReader:
    """A table with its columns found. If "audio" is not among `columns.names`, it lists no speech."""

    def __init__(self, table: Table, choices: Choices, finder: AudioFinder) -> None:
        self.table, self.finder, self._choices = table, finder, choices
        self.sample = _first_rows(table)
        self.columns = find_columns(table, [row for _, row in self.sample], choices, finder)
        self._remarks: dict[str, None] = {}
        self._first_names, self._later_names = set(table.names), dict.fromkeys(table.names)
        self._text_file_names = list(filter(names_text_files, table.names))
        self._also_used, self._ignored = set[str](), set[str]()
        self._measure_file = lru_cache(maxsize=256)(measure)

    def has_audio(self) -> bool:
        """Return whether any audio of the first rows exists."""
        audio = (self._audio(row) for _, row in self.sample)
        return any(isinstance(one, bytes) or (one is not None and os.path.isfile(one)) for one in audio)

    def records(self, listing: Listing, describe: bool = True, used: DiskTable | None = None) -> Iterator[Record]:
        """Yield a record for each row. At the end, add a note on the columns to the listing.

        The transcript files that the rows name are added to `used`.
        """
        listing.has_columns = True
        self._settle_times()
        self._settle_channels()
        store = EmbeddedStore(self.table.path, listing)
        for line, row in self.table.rows():
            values = self._values(line, row)
            split = split_named(values.get("split", "")) or split_named(self.table.part)
            text = values.get("text")
            if file := self._text_file(line, row, text):
                text = read_plain_text(Path(file), listing.reading)
                if used is not None:
                    used.add(file)
            record = Record(line, "", text, values.get("speaker"), values.get("id"), split=split)
            if isinstance(audio := row.get(self.columns.names["audio"]), Embedded):
                record = store.add(record, audio)
            elif "audio" in values:
                record = record._replace(audio=self.finder.find(values["audio"]))
            elif has_suffix(self.table.path.name, parquet.SUFFIXES):
                listing.skip(record.id or line.place, "has no audio")
                continue
            else:
                raise line.error(f"no audio file is named: expected one in the column {self.columns.names['audio']}")
            yield record._replace(span=self._span(line, row, values), channel=self._channel(line, values))
        if describe:
            listing.notes.append(f"{self.table.place}: {self.describe()}")

    def describe(self) -> str:
        repairs = [f"{repair}, first on line {line.number}." for repair, line in self.table.repairs.items()]
        if self.finder.searches_tree:
            repairs.append("The audio is not where the table says, so it is found by its name in the folders below.")
        names = [name for name in self._later_names if name not in self._also_used]
        return " ".join([self.columns.describe(self.table._replace(names=names)), *self._remarks, *repairs])

    def _values(self, line: Line, row: Row) -> dict[str, str]:
        """Return the text of each field that a row has. An object of JSON may use other names than the first ones."""
        names = self.columns.names
        if row.keys() != self._first_names:
            self._later_names.update(dict.fromkeys(row))
            spare = match_fields(name for name in row if name not in names.values())
            spare = {field: name for field, name in spare.items() if field not in {*self._choices, *self._ignored}}
            names = spare | {field: name for field, name in names.items() if name in row}
            self._also_used.update(names.values())
        values = {}
        for field, name in names.items():
            if isinstance(value := row[name], dict | list):
                raise line.error(f"the {field} must be text or a number, not {json.dumps(value)[:40]}")
            text = cell_text(value)
            if field == "text" and text.startswith(('["', '[{"')) and text.endswith(('"]', "}]")):
                raise line.error(f"the text is a list, {text[:40]}: export the annotations as JSON")
            are_words = field in ("text", "speaker")
            is_literal = field in ("audio", "id") or (are_words and self.table.is_typed and text == "NA")
            if not is_literal and is_missing(text, among_numbers=not are_words):
                self._remarks[f"{text} in the column {name} means that there is no {field}."] = None
            elif text:
                values[field] = text if self.table.is_typed else unguarded(text)
        return values

    def _text_file(self, line: Line, row: Row, text: str | None) -> str | None:
        """Return the transcript that a row names in place of its text, as NeMo's `text_filepath` does, or None."""
        paths = {name: cell_text(row.get(name)) for name in self._text_file_names}
        if text is None and "text" not in self._choices:
            text = next(filter(None, paths.values()), None)
            self._also_used.update(paths if text else ())
        if not text or is_missing(text) or not (text in paths.values() or is_text_file(text)):
            return None
        if not os.path.isfile(file := find_file(text, self.table.path.parent)):
            raise line.error(f"the transcript {text} does not exist")
        return os.path.normpath(file)

    def _audio(self, row: Row) -> Path | bytes | None:
        if isinstance(value := row.get(self.columns.names["audio"]), Embedded):
            return value.data
        return Path(self.finder.find(name)) if (name := cell_text(value)) else None

    def _span(self, line: Line, row: Row, values: dict[str, str]) -> time_units.Span | None:
        rate = 16000  # for audio that cannot be opened, and so is never cut
        if "samples" in self.columns.units.values() and values.keys() & {"start", "end"}:
            audio = self._audio(row)
            measures = self._measure_file(audio) if isinstance(audio, Path) else measure(audio or b"")
            rate = measures.sample_rate if measures else rate
        return time_units.parse_span(line, values, self.columns.units, rate)

    def _settle_times(self) -> None:
        """Compare the times with a few recordings, to learn their unit and whether they cut the audio at all."""
        columns = self.columns
        if "start" not in columns.names and "end" not in columns.names:
            return
        named_units = columns.units.keys() & {"start", "end"}
        columns.units |= time_units.shared_units(columns.units)
        if not (recordings := self._timed_recordings()):
            return
        is_chosen = any(field in self._choices for field in TIME_FIELDS)
        if not is_chosen and time_units.are_cut_already(recordings):
            self._ignored |= set(TIME_FIELDS)
            self._also_used.clear()
            columns.names = {field: name for field, name in columns.names.items() if field not in TIME_FIELDS}
            self._remarks["Each file is as long as its segment, so the times do not cut it again."] = None
            return
        if named_units or "duration" in columns.units:
            return
        units = time_units.possible_units(recordings)
        field = "start" if "start" in columns.names else "end"
        if len(units) > 1:
            raise InputError(
                f"{self.table.place}: the times are not seconds, and could be {' or '.join(units)}. "
                f"Say which, as in --column {field}={columns.names[field]}:{'ms' if 'ms' in units else units[0]}"
            )
        if units and units != ["s"]:
            columns.units |= dict.fromkeys(TIME_FIELDS, units[0])
            columns.guessed.add(field)

    def _timed_recordings(self) -> list[time_units.TimedAudio]:
        """Measure the first few recordings, unless the times are plainly seconds within longer recordings."""
        spans: dict[Path | bytes, list[time_units.Span]] = {}
        for line, row in self.sample:
            span, audio = self._span(line, row, self._values(line, row)), self._audio(row)
            if span and audio and span[1] < math.inf:
                spans.setdefault(audio, []).append(span)
        lengths = [end - start for found in spans.values() for start, end in found]
        if not lengths or (len(lengths) > len(spans) and statistics.median(lengths) <= time_units.USUAL_SECONDS):
            return []
        measured = ((measure(audio), found) for audio, found in spans.items())
        usable = (time_units.TimedAudio(measures, found) for measures, found in measured if measures)
        return list(islice(usable, _MEASURED_RECORDINGS))

    def _settle_channels(self) -> None:
        """Decide whether the channels count from 0 or from 1, unless the user has said so."""
        name = self.columns.names.get("channel")
        if name is None or "channel" in self.columns.units:
            return
        numbers = set()
        for _, row in self.table.rows():
            if (number := channel_text(row.get(name))).isdecimal():
                numbers.add(number.lstrip("0"))
            if "" in numbers:
                self.columns.units["channel"] = "0"
                return
        if numbers:
            is_right_side = numbers == {"1"} and has_sides(self._audio(self.sample[0][1]) or b"")
            first, other = ("0", "1") if is_right_side else ("1", "0")
            self.columns.units["channel"] = first
            option = f"--column channel={name}:{other}"
            self._remarks[f"The channels are taken to count from {first}; if from {other}, add {option}."] = None

    def _channel(self, line: Line, values: dict[str, str]) -> int | None:
        label, first = values.get("channel"), int(self.columns.units.get("channel", 0))
        if label is None or label.lower() in ("mono", "both", "mix", "average"):
            return None
        if (channel := parse_channel(channel_text(label), first)) is None:
            raise line.error(f"expected a channel such as {first}, A or left, not {label[:40]!r}")
        return channel


def _first_rows(table: Table) -> list[tuple[Line, Row]]:
    rows, size = [], 0
    for line, row in islice(table.rows(), SAMPLE_ROWS):
        rows.append((line, row))
        size += sum(len(cell.data) if isinstance(cell, Embedded) else len(cell_text(cell)) for cell in row.values())
        if size > _SAMPLE_BYTES:
            break
    return rows
