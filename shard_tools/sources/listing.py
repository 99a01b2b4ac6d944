"""The list of a source's utterances, made before any audio is read."""

from __future__ import annotations

import tempfile
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from shard_tools.disk_table import DiskTable
from shard_tools.sources.splits import SPLITS
from shard_tools.text import MAX_LINE_CHARACTERS, Line, duplicate_error, split_words, strip_punctuation


class File(NamedTuple):
    """An audio file. If `size` is set, the audio is the `size` bytes at `offset` in the archive `path`.

    A file in a bucket has a URL for its `path`, always a `size`, and the object's ETag as its `version`.
    """

    path: str
    offset: int = 0
    size: int | None = None
    version: str = ""

    def __str__(self) -> str:
        return f"{self.path}, at byte {self.offset}," if self.offset else self.path

    @property
    def is_remote(self) -> bool:
        return self.size is not None and self.path.startswith(("s3://", "gs://", "az://"))


class Command(NamedTuple):
    """A shell command that writes an audio file to its standard output."""

    line: str
    folder: str

    def __str__(self) -> str:
        return f"the output of `{self.line}`"


class Matrix(NamedTuple):
    """Features in a Kaldi archive. `ranges` picks rows and columns, as in `0:99,0:12`."""

    path: str
    offset: int
    ranges: str

    def __str__(self) -> str:
        return f"{self.path}:{self.offset}"


Audio = File | Command | Matrix
_KINDS: list[Any] = [File, Command, Matrix]


class Entry(NamedTuple):
    """One utterance. `span` is its start and end in seconds, or None if it is the whole recording.

    `overlapped` has the times in the recording at which somebody else speaks too. It is None unless the recording's
    turns are known.
    """

    id: str
    speaker: str
    text: str | None
    recording: str
    audio: Audio
    span: tuple[float, float] | None = None
    channel: int | None = None
    overlapped: Sequence[Sequence[float]] | None = None


class Skipped(NamedTuple):
    id: str
    reason: str


class Reading(NamedTuple):
    """Options for reading a source.

    With `folder_speakers`, a file's top folder names its default speaker. `columns` maps a field, such as `text`, to
    the name of the column that holds it, or to the column's number, counted from 1. `rttm` names the RTTM files with
    the speakers' turns; with None, those beside the audio are taken.
    """

    encoding: str | None = None
    strip_punctuation: bool = False
    folder_speakers: bool = False
    columns: Mapping[str, str | int] = {}
    rttm: Sequence[Path] | None = None


class Listing:
    """A source's entries, with unique ids, held on disk. Iteration is sorted by speaker, recording and time."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.skipped: list[Skipped] = []
        self.notes: list[str] = []
        self.has_columns = False  # whether the source has anything that `reading.columns` can choose from
        self._table, self._splits = DiskTable(), DiskTable()

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> Listing:
        listing = cls(Reading())
        for entry in entries:
            listing.add(entry, Line(Path(str(entry.audio)), 0, ""))
        return listing

    def __len__(self) -> int:
        return len(self._table)

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def __iter__(self) -> Iterator[Entry]:
        for key, (speaker, text, recording, kind, audio, span, channel, overlapped, *_) in self._table.items():
            yield Entry(key, speaker, text, recording, _KINDS[kind](*audio), span and tuple(span), channel, overlapped)

    def add(self, entry: Entry, line: Line, split: str | None = None) -> None:
        """Normalise and add an entry. `line` is where the entry was read, for error messages."""
        key, speaker, text, recording, audio, span, channel, overlapped = entry
        speaker = unicodedata.normalize("NFC", speaker)
        if max(len(key), len(speaker), len(text or "")) > MAX_LINE_CHARACTERS:
            raise line.error(f"a name or the text is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        if text is not None:
            text = " ".join(split_words(strip_punctuation(text) if self.reading.strip_punctuation else text))
        try:
            f"{key}{speaker}{text}{recording}".encode()
        except UnicodeError:
            raise line.error("a name or the text is not valid Unicode") from None
        start, end = span or (0, 0)
        rank = f"{speaker}\0{recording}\0{start:020.6f}{end:020.6f}{key}"
        row = (
            speaker,
            text,
            recording,
            _KINDS.index(type(audio)),
            audio,
            span,
            channel,
            overlapped,
            str(line.path),
            line.number,
        )
        if not self._table.add(key, row, rank):
            path, number = self._table.get(key)[-2:]
            raise duplicate_error(key, line, Line(Path(path), number, ""))
        if split:
            self._splits.add(key, split)

    def split_of(self, entry: Entry) -> str | None:
        """Return "train", "dev" or "test", or None if the source does not say which split an entry is in."""
        split: str | None = self._splits.get(entry.id)
        return split

    def note_on_splits(self) -> str | None:
        """Return a note for the user if entries of dev or test are listed together with other entries."""
        counts = Counter(map(self.split_of, self) if self._splits else ())
        if len(counts) < 2 or not counts.keys() & {"dev", "test"}:
            return None
        sizes = ", ".join(f"{counts[split]:,} in {split or 'none'}" for split in (*SPLITS, None) if counts[split])
        return (
            f"The source mixes the splits of a data set. Of its utterances, there are {sizes}. They are packed "
            "together: to keep a split out of training, pack each split's own folder or table."
        )

    def filter(self, wanted: Callable[[Entry], bool]) -> Listing:
        part = Listing(self.reading)
        part.skipped, part.notes, part.scratch = self.skipped, self.notes, self.scratch
        part._splits = self._splits
        for entry in filter(wanted, self):
            part.add(entry, Line(Path(), 0, ""))
        return part

    def skip(self, key: str, reason: str) -> None:
        self.skipped.append(Skipped(key, reason))

    @cached_property
    def scratch(self) -> tempfile.TemporaryDirectory[str]:
        """A temporary folder that lasts as long as the listing."""
        return tempfile.TemporaryDirectory(prefix="sstream-")
