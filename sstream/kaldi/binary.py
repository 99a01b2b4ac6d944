"""The primitives of Kaldi's and OpenFst's files."""

from __future__ import annotations

import gzip
import io
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from shard_tools.errors import InputError

MAX_OBJECT_BYTES = 1 << 36
BINARY_MARK = b"\0B"

_MAX_TOKEN_BYTES = 4096
_PIECE_BYTES = 1 << 26
_READ_ERRORS = (OSError, EOFError, ValueError, IndexError, OverflowError, RecursionError, struct.error, zlib.error)


class Reader:
    """Reads objects in Kaldi's binary or text form. Its errors name the file and the current utterance."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.stream = io.BufferedReader(cast(Any, stream))
        self.name, self.key, self.binary = name, "", False

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}{f', utterance {self.key}' if self.key else ''}: {cause}")

    def peek(self) -> bytes:
        return self.stream.peek(1)[:1]

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_OBJECT_BYTES:
            raise self.error(f"claims an object of {size:,} bytes, outside the limit of {MAX_OBJECT_BYTES:,}")
        pieces = []
        while size:  # read in pieces, so that a corrupt size costs no memory
            pieces.append(self.stream.read(min(size, _PIECE_BYTES)))
            if not pieces[-1]:
                raise self.error("the file is cut short")
            size -= len(pieces[-1])
        return b"".join(pieces)

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(struct.calcsize(layout)))

    def array(self, dtype: Any, count: int) -> np.ndarray:
        return np.frombuffer(self.read(count * np.dtype(dtype).itemsize), dtype)

    def begin_object(self) -> None:
        """Set `binary` for the object that starts here, and consume the binary marker if there is one."""
        self.binary = self.peek() == BINARY_MARK[:1] and self.read(2) == BINARY_MARK

    def token(self) -> str:
        """Read up to the next white space, or return "" at the end of the file. A following line end is left unread."""
        while self.peek().isspace():
            self.read(1)
        found = b""
        while self.peek() and not self.peek().isspace():
            found += self.read(1)
            if len(found) > _MAX_TOKEN_BYTES:
                raise self.error("this is not a Kaldi file")
        if self.peek() in (b" ", b"\t"):
            self.read(1)
        return found.decode("utf-8-sig", errors="replace")

    def expect(self, *choices: str) -> str:
        """Read and return a token, which must be one of `choices`."""
        if (token := self.token()) not in choices:
            raise self.error(f"expected {' or '.join(choices)}, found {token[:40]!r}")
        return token

    def integer(self) -> int:
        return int(self.unpack("<bi")[1]) if self.binary else int(self.token())

    def real(self) -> float:
        if not self.binary:
            return float(self.token())
        return float(self.unpack("<d" if self.read(1) == b"\x08" else "<f")[0])

    def integers(self) -> np.ndarray:
        return self.array("<i4", self.integer()) if self.binary else self._bracketed(int)

    def reals(self) -> np.ndarray:
        if not self.binary:
            return self._bracketed(float)
        return self.array("<f4" if self.expect("FV", "DV") == "FV" else "<f8", self.integer())

    def keys(self) -> Iterator[str]:
        """Yield the utterance ids of an archive.

        The caller must read each id's object before asking for the next id.
        """
        while key := self.token():
            self.key = key
            self.begin_object()
            yield key

    def _bracketed(self, kind: type) -> np.ndarray:
        self.expect("[")
        return np.array([kind(token) for token in iter(self.token, "]")], kind)


@contextmanager
def open_reader(path: str | os.PathLike[str]) -> Iterator[Reader]:
    """Open a file, gzipped or not. `ark:` before the name is allowed; a name is never run as a command."""
    name = re.sub(r"^ark(,\w+)*:", "", os.fspath(path))
    reader = Reader(io.BytesIO(), name)
    try:
        with Path(name).open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            reader = Reader(cast(IO[bytes], gzip.GzipFile(fileobj=file)) if zipped else file, name)
            yield reader
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name} does not exist") from None
    except _READ_ERRORS as error:
        raise reader.error(f"cannot be read: {error}") from None
