"""Read users' text files, whatever their encoding, line ends or compression. All such files are read here."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from shard_tools.errors import InputError

MAX_LINE_CHARACTERS = 1_000_000

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")  # undecodable bytes arrive as lone surrogates
_MARKUP = re.compile(r"<\S+>|\[\S+\]")


class Line(NamedTuple):
    """A line of a file, with its position for error messages. A `number` of 0 refers to the whole file."""

    path: Path
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}" if self.number else str(self.path)

    def error(self, cause: str) -> InputError:
        """Return an error whose message starts with this line's file and number."""
        return InputError(f"{self.place}: {cause}")


def read_lines(
    path: str | os.PathLike[str], encoding: str | None = None, keep_indent: bool = False, spaces: str | None = None
) -> Iterator[Line]:
    """Yield the non-blank lines of a file, stripped of white space, or only of the characters in `spaces`.

    Gzip, bzip2, xz, UTF-8, UTF-16 and UTF-32 are detected. `encoding` applies only to files in any other encoding.
    """
    path = Path(path)
    with _open_text(path, encoding) as file:
        yield from _split_lines(file, path, keep_indent, spaces)


def read_document(path: Path, encoding: str | None, limit: int) -> str:
    """Return the whole text of a file whose format does not go by lines, such as JSON, up to `limit` characters."""
    pieces: list[str] = []
    size = 0
    with _open_text(path, encoding) as file:
        while piece := file.read(MAX_LINE_CHARACTERS):
            if (size := size + len(piece)) > limit:
                raise InputError(f"{path} is past the limit of {limit:,} characters: split it")
            pieces.append(piece)
    text = "".join(pieces)
    if fault := _NOT_TEXT.search(text):
        raise _encoding_error(Line(path, text.count("\n", 0, fault.start()) + 1, ""), file)
    return text.replace("\ufeff", "").rstrip("\x1a")


def decode_text(data: bytes, origin: Path, encoding: str | None) -> str:
    """Decode a small file from an archive, and join its lines with spaces. `origin` names the file in errors."""
    return " ".join(line.text for line in _split_lines(_decode(io.BytesIO(data), encoding), origin))


def keyed_lines(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[tuple[str, Line]]:
    """For each line of the form `ID REST`, yield the id and a `Line` whose text is REST."""
    for line in read_lines(path, encoding):
        key, *rest = line.text.split(maxsplit=1)
        yield key, Line(line.path, line.number, "".join(rest))


def read_table(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, Line]:
    """Read a file of `ID REST` lines into a dictionary by id. A repeated id is an error."""
    table: dict[str, Line] = {}
    for key, line in keyed_lines(path, encoding):
        if table.setdefault(key, line) is not line:
            raise duplicate_error(key, line, table[key])
    return table


def duplicate_error(key: str, line: Line, first: Line) -> InputError:
    """Return the error for an id on `line` that already appeared on the line `first`."""
    where = f"on line {first.number}" if first.path == line.path and first.number else f"in {first.place}"
    return line.error(f"the id {key!r} is already {where}; ids must be unique")


def strip_punctuation(text: str) -> str:
    """Remove punctuation, except apostrophes inside words and markup such as `<unk>` and `[noise]`."""

    def strip(word: str) -> str:
        plain = "".join(c if c == "'" or unicodedata.category(c)[0] != "P" else " " for c in word.replace("’", "'"))
        return " ".join(part.strip("'") for part in plain.split())

    return " ".join(word if _MARKUP.fullmatch(word) else strip(word) for word in text.split())


def split_words(text: str) -> list[str]:
    """Split text into words in Unicode form NFC, so that equal words are equal strings."""
    return unicodedata.normalize("NFC", text).split()


def _split_lines(
    file: io.TextIOWrapper, path: Path, keep_indent: bool = False, spaces: str | None = None
) -> Iterator[Line]:
    blank_characters = 0
    for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        clean = text.replace("\ufeff", "").rstrip("\x1a").rstrip(spaces)
        line = Line(path, number, clean if keep_indent else clean.lstrip(spaces))
        if len(text) > MAX_LINE_CHARACTERS:
            raise line.error(f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        if _NOT_TEXT.search(text):
            raise _encoding_error(line, file)
        if clean and not clean.isspace():
            blank_characters = 0
            yield line
        elif (blank_characters := blank_characters + len(text)) > MAX_LINE_CHARACTERS:
            raise line.error(f"the blank lines up to here are past the limit of {MAX_LINE_CHARACTERS:,} characters")


def _encoding_error(line: Line, file: io.TextIOWrapper) -> InputError:
    return line.error(f"not {file.encoding} text; name its encoding, as in --encoding cp1252")


@contextmanager
def _open_text(path: Path, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    try:
        with _open_bytes(path) as raw:
            yield _decode(raw, encoding)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        if not file.seekable():
            return io.BytesIO(file.read())
        head = file.read(10)
    for magic, decompress in _COMPRESSIONS.items():
        if re.match(magic, head):
            return decompress(path)
    return path.open("rb")


def _decode(raw: IO[bytes], encoding: str | None) -> io.TextIOWrapper:
    """One `--encoding` serves all of a command's files, so it applies only to those that are not Unicode."""
    codec: str = json.detect_encoding(raw.read(4))
    if encoding and codec == "utf-8" and not _is_utf8(raw):
        codec = encoding
    raw.seek(0)
    try:
        return io.TextIOWrapper(raw, codec, errors="surrogateescape")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not an encoding; try cp1252 or latin-1") from None


def _is_utf8(raw: IO[bytes]) -> bool:
    raw.seek(0)
    blocks = iter(lambda: raw.read(1 << 20), b"")
    return not any(map(_NOT_TEXT.search, codecs.iterdecode(blocks, "utf-8", "surrogateescape")))
