"""The one reader of users' text files, whatever their encoding, line ends or compression."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, cast

from shard_tools.errors import InputError

MAX_LINE_CHARACTERS = 1_000_000

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")  # undecodable bytes arrive as lone surrogates


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")


def read_lines(path: str | os.PathLike[str], encoding: str | None = None, keep_indent: bool = False) -> Iterator[Line]:
    """The lines of a file that are not blank, stripped.

    Gzip, UTF-8, UTF-16 and UTF-32 are recognised. `encoding` is for files that are none of these.
    """
    path = Path(path)
    try:
        with _open_bytes(path) as raw:
            codec = _marked_encoding(raw.read(4096)) or _fallback_encoding(raw, encoding)
            raw.seek(0)
            file = io.TextIOWrapper(raw, codec, errors="surrogateescape")
            for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
                clean = text.replace("\ufeff", "").rstrip("\x1a").rstrip()
                line = Line(path, number, clean if keep_indent else clean.lstrip())
                if len(text) > MAX_LINE_CHARACTERS:
                    raise line.error(f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
                if _NOT_TEXT.search(text):
                    raise line.error(f"not {codec} text; name its encoding, as in --encoding cp1252")
                if line.text:
                    yield line
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from None


def read_table(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, Line]:
    """Lines of the form `ID REST`, by id. Each line's text is its REST."""
    table: dict[str, Line] = {}
    for line in read_lines(path, encoding):
        key, *rest = line.text.split(maxsplit=1)
        if key in table:
            raise line.error(f"the id {key!r} is already on line {table[key].number}; ids must be unique")
        table[key] = line._replace(text="".join(rest))
    return table


def split_words(text: str) -> list[str]:
    """Words in composed Unicode form, so that equal words are equal strings."""
    return unicodedata.normalize("NFC", text).split()


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        if not file.seekable():
            return io.BytesIO(file.read())
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


def _marked_encoding(head: bytes) -> str | None:
    for mark, codec in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return codec
    # Text in UTF-16 has a zero byte in every space and line end; other text has none.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if even != odd and max(even, odd) > len(head) // 32:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _fallback_encoding(raw: IO[bytes], encoding: str | None) -> str:
    """One option serves several files, so those of them that are valid UTF-8 stay UTF-8."""
    if encoding is None:
        return "utf-8"
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not an encoding; try cp1252 or latin-1") from None
    raw.seek(0)
    try:
        for _ in codecs.iterdecode(iter(lambda: raw.read(1 << 20), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        return encoding
    return "utf-8"
