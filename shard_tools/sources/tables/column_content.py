"""Tell what a table's columns hold from their values, where their names do not say."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import pairwise
from pathlib import Path
from statistics import mean

from shard_tools.audio.limits import MAX_UTTERANCE_SECONDS
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.files import is_audio
from shard_tools.sources.measure import has_sides
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.splits import split_named
from shard_tools.sources.tables.cells import (
    ColumnError,
    Embedded,
    Row,
    Table,
    cell_text,
    column_values,
    count_words,
    is_number,
)
from shard_tools.sources.tables.fields import is_sure
from shard_tools.text import Line

_NOT_SPEECH = re.compile(
    r"note|comment|remark|descri|title|translat|gloss|phon|source|licen[sc]e|name|author|topic|accent|dialect|lang|"
    r"date|time|device|status|categ|domain|genre|loca|countr|region|city|emotion|split|set$|url|quality",
    re.IGNORECASE,
)
_CATEGORY = re.compile(r"train|dev|test|val|valid|validation|eval|m|f|male|female|true|false", re.IGNORECASE)
_CODE = re.compile(r"\S*[\d_/]\S*|\d+[-./]\d+[-./]\d+\s[\d:.]+")  # an id, a path or a date
_KEY = re.compile(
    r"(?=.*\d)(?=.*[A-Za-z_])[\w+/=:.-]{8,}"  # a hash, a UUID or an id
    r"|[\w/\\:.-]*\w\w\.[a-z][a-z0-9]{2,3}|.*/.*\.\w+"  # a file's name
    r"|(?:[\w-]*?[a-z][A-Z]){2}[\w-]*",  # random letters
    re.ASCII,
)
_DOCUMENT = re.compile(r"\.(txt|lab|json|xml|pdf|docx?|png|jpe?g|npy)$", re.IGNORECASE)
_LEAST_KEY_LENGTH = 10
_SIDES = [{"0", "1"}, {"1", "2"}, {"A", "B"}, {"L", "R"}, {"LEFT", "RIGHT"}]


def audio_column(sample: list[Row], named: Sequence[str], others: Sequence[str], finder: AudioFinder) -> str | None:
    """Return the column of audio: one that embeds it, or else the one whose values lead to files.

    `named` are the columns whose names suggest audio, likeliest first. They win over the `others`.
    """
    for name in [*named, *others]:
        if any(isinstance(row.get(name), Embedded) for row in sample):
            return name
    values = {name: column_values(sample, name) for name in [*named, *others]}
    with_extension = [name for name in values if 2 * sum(map(is_audio, values[name])) > len(values[name])]
    likely = list(dict.fromkeys([*named, *with_extension]))
    for search_tree in False, True:
        for name in likely:
            if finder.count_found(values[name], search_tree):
                return name
    sure = [name for name in named if is_sure("audio", name)]
    if sure or with_extension:
        return [*sure, *with_extension][0]
    distinct = sorted(others, key=lambda name: (-len(set(values[name])), all(map(is_number, values[name]))))
    for search_tree in False, True:
        for name in distinct:
            if values[name] and 2 * finder.count_found(values[name][:10], search_tree) >= len(values[name][:10]):
                return name
    return None


def text_column(table: Table, sample: list[Row], free: Sequence[str]) -> str | None:
    """Return the one of the `free` columns that holds sentences, or None. Two such columns are an error."""
    values = {name: found for name in free if (found := column_values(sample, name))}
    words = {name: mean(map(count_words, found)) for name, found in values.items() if are_words(found)}
    words = {name: count for name, count in words.items() if not are_categories(values[name])}
    if not all(_are_spelled(values[name]) for name in words):
        words = {name: count for name, count in words.items() if not _are_spelled(values[name])}
    if table.has_header:
        words = {name: count for name, count in words.items() if count >= 2 and not _NOT_SPEECH.search(name)}
    if len(words) > 1:
        words = {name: count for name, count in words.items() if not _are_labels(values[name])} or words
    best = [name for name in words if words[name] > 0.6 * max(words.values())]
    if table.usual_text in best:
        return table.usual_text
    if len(best) > 1 and not all(_are_alike(sample, name, best[-1]) for name in best[:-1]):
        raise ColumnError(
            f"{table.place}: any of the columns {', '.join(best)} could be the text. "
            f"Say which, as in --column text={best[0]}"
        )
    return best[-1] if best else None  # as in LJSpeech, the last of two spellings is the normalised one


def time_columns(table: Table, sample: list[Row], audio: str, free: Sequence[str]) -> dict[str, str]:
    """Find a start that is followed by an end or a duration. Numbers are times only if they cut the files apart."""
    files = [cell_text(row.get(audio)) for row in sample]
    for first, second in pairwise(table.names):
        cells = [(cell_text(row.get(first)), cell_text(row.get(second))) for row in sample]
        if not {first, second} <= set(free) or not all(is_number(a) and is_number(b) for a, b in cells):
            continue
        line = Line(table.path, 0, "")
        times = [(parse_seconds(line, a), parse_seconds(line, b)) for a, b in cells]
        are_ordered = all(0 <= start < end for start, end in times)
        if len(set(files)) < len(files):
            starts_differ = len({(file, start) for file, (start, _) in zip(files, times, strict=True)}) > len(
                set(files)
            )
            is_index = all(b[0] - a[0] == 1 for a, b in pairwise(times)) and all(a.isdecimal() for a, _ in cells)
            could_be_channel = {a for a, _ in cells} in _SIDES and _next_is_number(table, sample, second)
            if could_be_channel or (not are_ordered and (is_index or not starts_differ)):
                continue
            if all(end > 0 for _, end in times):
                return {"start": first, "end" if are_ordered else "duration": second}
        elif are_ordered and all(end - start <= MAX_UTTERANCE_SECONDS for start, end in times):
            starts_look_like_times = any(not a.isdecimal() for a, _ in cells) or not any(a for a, _ in times)
            if starts_look_like_times and any(not b.isdecimal() for _, b in cells):
                return {"start": first, "end": second}
    return {}


def label_columns(
    table: Table, sample: list[Row], audio: str, free: Sequence[str], finder: AudioFinder
) -> dict[str, str]:
    """Find the channel, the id, the speaker and the split among the `free` columns of a table without a header."""
    files = column_values(sample, audio)
    found: dict[str, str] = {}
    speakers = []
    for name in free:
        values = column_values(sample, name)
        if values and are_categories(values) and all(map(split_named, values)):
            found["split"] = name
        are_unique, are_numbers = len(set(values)) == len(sample), all(map(is_number, values))
        comes_first = table.names.index(name) < table.names.index(audio)
        if not values or are_categories(values) or values == [Path(file).stem for file in files]:
            continue
        could_be_sides = len(set(files)) < len(files) and {value.upper() for value in values} in _SIDES
        if could_be_sides and "channel" not in found and has_sides(Path(finder.find(files[0]))):
            found["channel"] = name
            continue
        if are_numbers and (not all(map(str.isdecimal, values)) or are_file_sizes(files, values, finder)):
            continue
        if are_unique and comes_first and name == table.names[0] and len(sample) > 1:
            if not are_numbers and all(map(_CODE.fullmatch, values)):
                found["id"] = name
        elif mean(map(count_words, values)) <= 3 and not (are_numbers and _are_measurements(values)):
            speakers.append(name)
    if len(speakers) > 1:
        speakers = [name for name in speakers if len(set(column_values(sample, name))) > 1]
    return found | ({"speaker": speakers[0]} if len(speakers) == 1 else {})


def are_file_sizes(files: Sequence[str], values: Sequence[str], finder: AudioFinder) -> bool:
    paths = zip(map(finder.find, files[:10]), values, strict=False)
    return any(os.path.isfile(path) and str(os.path.getsize(path)) == value for path, value in paths)


def _next_is_number(table: Table, sample: list[Row], name: str) -> bool:
    following = table.names[table.names.index(name) + 1 :][:1]
    return any((values := column_values(sample, other)) and all(map(is_number, values)) for other in following)


def _are_measurements(values: Sequence[str]) -> bool:
    """Return whether whole numbers are sample rates, or lengths that never repeat, and so name no speakers."""
    are_rates = set(values) <= {"8000", "16000", "22050", "24000", "32000", "44100", "48000"}
    return are_rates or (len(set(values)) == len(values) and min(map(len, values)) > 3)


def are_words(values: Sequence[str]) -> bool:
    """Return whether most values are words, and not numbers or codes. Text without spaces may look like a code."""
    spaced = [value[:200] for value in values if count_words(value) == len(value.split())]
    codes = sum(is_number(value) or bool(_CODE.fullmatch(value)) for value in spaced)
    return 2 * codes < len(values) and not are_keys(values)


def are_keys(values: Sequence[str]) -> bool:
    """Return whether values are hashes, ids or file names: by their form, or since all have the same great length."""
    if values and all(len(value.split()) <= 3 and (is_audio(value) or _DOCUMENT.search(value)) for value in values):
        return True
    if not values or any(len(value) > 200 or len(value.split()) > 1 or not value.isascii() for value in values):
        return False
    have_one_length = len(set(values)) > 2 and len(set(map(len, values))) == 1 and len(values[0]) >= _LEAST_KEY_LENGTH
    have_form = 2 * sum(bool(_KEY.fullmatch(value)) for value in values) > len(values)
    return (have_form or have_one_length) and not all(map(is_number, values))


def are_categories(values: Sequence[str]) -> bool:
    """Return whether all values are splits, genders or truth values."""
    return all(map(_CATEGORY.fullmatch, values))


def _are_spelled(values: Sequence[str]) -> bool:
    """Return whether sentences are written letter by letter, as the targets of a CTC model are."""
    return all(len(letters := value.split()) > 3 and max(map(len, letters)) == 1 for value in values)


def _are_labels(values: Sequence[str]) -> bool:
    """Return whether the values are one value throughout, or people's names."""
    is_constant = len(values) > 1 and len(set(values)) == 1
    are_names = all(value.istitle() and len(value.split()) <= 3 and value[-1].isalnum() for value in values)
    return is_constant or are_names


def _are_alike(sample: list[Row], first: str, second: str) -> bool:
    """Return whether two columns are mostly two spellings of the same text."""
    pairs = ([cell_text(row.get(name)).casefold()[:200] for name in (first, second)] for row in sample[:20])
    return mean(SequenceMatcher(None, one, other, autojunk=False).ratio() for one, other in pairs) > 0.6
