"""Decide which column of a table holds which field: as the user says, else by its name, else by its content."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from shard_tools.audio.channels import parse_channel
from shard_tools.errors import InputError
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.splits import split_named
from shard_tools.sources.tables import column_content
from shard_tools.sources.tables.cells import (
    ColumnError,
    Row,
    Table,
    channel_text,
    column_values,
    is_missing,
    is_number,
    is_text_file,
)
from shard_tools.sources.tables.fields import (
    FIELDS,
    TIME_FIELDS,
    UNITS,
    candidates,
    is_sure,
    names_text_files,
    plain,
    split_unit,
    unit_named,
)
from shard_tools.sources.tables.time_units import is_time

Choices = Mapping[str, str | int]


@dataclass
class Columns:
    """`names` maps each field to its column, and `units` each time to its unit, where that is known.

    The channel's unit is the number of the first channel, "0" or "1".
    """

    names: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)  # the fields that were found by their content
    keys: list[str] = field(default_factory=list)  # in a table without text, the columns of hashes, ids or file names

    def free(self, table: Table) -> list[str]:
        return [name for name in table.names if name not in self.names.values()]

    def describe(self, table: Table) -> str:
        """Return the mapping in the form that `--column` takes, and the columns that it leaves out."""
        pairs = []
        for key in filter(self.names.__contains__, FIELDS):
            unit = self.units.get(key, "s")
            guess = " (a guess)" if key in self.guessed else ""
            pairs.append(f"{key}={self.names[key]}{'' if unit == 's' else f':{unit}'}{guess}")
        text = f"{'columns' if table.has_header else 'no header, so columns by number'} {', '.join(pairs)}."
        if unused := self.free(table):
            text += f" Columns not used: {', '.join(name[:40] for name in unused[:50])}."
        if keys := [name[:40] for name in unused[:50] if name in self.keys and "text" not in self.names]:
            text += f" No column holds text: the values in {', '.join(keys)} are keys or file names."
        if self.guessed or (unused and "text" not in self.names):
            text += " To choose others, add --column FIELD=COLUMN."
        return text


def check_choices(choices: Choices) -> None:
    """Raise InputError unless the user's choices map known fields to names or numbers."""
    if not isinstance(choices, Mapping):
        raise InputError("columns must map fields to columns, as in {'text': 'sentence'}")
    for key, column in choices.items():
        if key not in FIELDS:
            raise InputError(f"--column: there is no field {key!r}. The fields are {', '.join(FIELDS)}")
        if isinstance(column, bool) or not isinstance(column, str | int):
            raise InputError(f"--column {key}: expected a column's name, or its number from 1, not {column!r}")


def find_columns(table: Table, sample: list[Row], choices: Choices, finder: AudioFinder) -> Columns:
    """Map fields to columns, going by the first rows. If there is no audio, the result has no other guesses either."""
    columns = Columns()
    for key, choice in choices.items():
        if choice != "":
            _take_choice(columns, table, key, str(choice))
    if "audio" not in choices:
        named = candidates("audio", columns.free(table))
        others = [name for name in columns.free(table) if name not in named]
        if (audio := column_content.audio_column(sample, named, others, finder)) is not None:
            columns.names["audio"] = audio
            if audio not in named and not candidates("id", [audio]) and table.has_header:
                columns.guessed.add("audio")
    for key in FIELDS:
        if key not in choices and key != "audio":
            _take_by_name(columns, table, sample, key)
    if "audio" in columns.names:
        finder.adapt_to(column_values(sample, columns.names["audio"]))
        _take_by_content(columns, table, sample, choices, finder)
    return columns


def _take_choice(columns: Columns, table: Table, key: str, choice: str) -> None:
    """Take the column that the user chose by name or number. A time or channel may end in `:UNIT`."""
    wanted, colon, unit_name = choice.rpartition(":")
    unit = None
    if colon and choice not in table.names:
        if key in TIME_FIELDS:
            unit = unit_named(unit_name)
        elif key == "channel" and unit_name in ("0", "1"):
            unit = unit_name
    wanted = wanted if unit else choice
    matches = [name for name in table.names if name == wanted]
    matches += [name for name in table.names if plain(name) == plain(wanted) and not is_number(wanted)]
    matches += [name for number, name in enumerate(table.names, 1) if str(number) == wanted]
    if not matches:
        units = f". The units are {', '.join(UNITS)}" if colon and key in TIME_FIELDS else ""
        known = ", ".join(table.names)
        raise ColumnError(f"{table.place} has no column {wanted!r} for --column {key}. Its columns are {known}{units}")
    columns.names[key] = matches[0]
    if unit is None and key in TIME_FIELDS:
        unit = split_unit(matches[0])[1]
    if unit is not None:
        columns.units[key] = unit


def _take_by_name(columns: Columns, table: Table, sample: list[Row], key: str) -> None:
    for name in candidates(key, columns.free(table)):
        values = column_values(sample, name)
        if key == "text" and column_content.are_keys(values):
            is_right = names_text_files(name) or all(map(is_text_file, values))
        else:
            is_right = is_sure(key, name) or names_text_files(name) or _suits(key, values)
        if is_right:
            columns.names[key] = name
            if key in TIME_FIELDS and (unit := split_unit(name)[1]):
                columns.units[key] = unit
            return


def _suits(key: str, values: list[str]) -> bool:
    """Return whether a column's values could be those of a field."""
    if key in TIME_FIELDS:
        return any(map(is_time, values))  # a faulty time among good ones is then reported with its line
    if key == "channel":
        values = [value for value in values if not is_missing(value, among_numbers=True)]
        return 2 * sum(parse_channel(channel_text(value), 0) is not None for value in values) >= max(len(values), 1)
    if key == "split":
        return any(map(split_named, values))
    if key == "text":
        return column_content.are_words(values)
    return bool(values) and (key != "id" or len(set(values)) == len(values))


def _take_by_content(columns: Columns, table: Table, sample: list[Row], choices: Choices, finder: AudioFinder) -> None:
    def take(found: Mapping[str, str | None]) -> None:
        for key, name in found.items():
            if name is not None and key not in choices and key not in columns.names:
                columns.names[key] = name
                columns.guessed.add(key)

    audio = columns.names["audio"]
    files = column_values(sample, audio)
    rows_need_times = len(set(files)) < len(files) and not {"id", "channel"} & set(columns.names)
    if not {"start", "end"} & {*columns.names, *choices} and (rows_need_times or not table.has_header):
        take(column_content.time_columns(table, sample, audio, columns.free(table)))
    if "text" not in choices and "text" not in columns.names:
        take({"text": column_content.text_column(table, sample, columns.free(table))})
    if "text" not in choices and "text" not in columns.names:
        _note_keys(columns, table, sample)
    if table.has_header:
        return
    if not {"text", "speaker"} & {*choices, *columns.names} and len(free := columns.free(table)) == 1:
        values = column_values(sample, free[0])
        if values and all(map(is_text_file, values)):
            take({"text": free[0]})
        elif not all(map(is_number, values)) and not column_content.are_categories(values):
            if not column_content.are_words([value for value in values if not is_number(value)]):
                raise _keys_error(table, free[0])
            take({"text": free[0]})
        elif values and all(map(str.isdecimal, values)) and not column_content.are_file_sizes(files, values, finder):
            raise ColumnError(
                f"{table.place}: column {free[0]} holds only numbers. Say what they are, with --column text={free[0]} "
                f"or --column speaker={free[0]}"
            )
    take(column_content.label_columns(table, sample, audio, columns.free(table), finder))


def _note_keys(columns: Columns, table: Table, sample: list[Row]) -> None:
    """Find the columns of keys in a table without text. One that is named as the text is an error."""
    columns.keys = [name for name in columns.free(table) if column_content.are_keys(column_values(sample, name))]
    if named := [name for name in columns.keys if is_sure("text", name)]:
        raise _keys_error(table, named[0])


def _keys_error(table: Table, name: str) -> InputError:
    return InputError(
        f"{table.place}: column {name} holds keys or file names, which are not text, and no other column holds text. "
        "To pack the audio without text, add --column text=. "
        f"Or say what they are, with --column text={name} or --column speaker={name}"
    )
