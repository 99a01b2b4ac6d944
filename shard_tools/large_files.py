"""Write and read a file that is too large to hold in memory, on a disk or in a bucket."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from shard_tools.remote import Url
from shard_tools.storage import LocalPath, Location, open_atomically

_PART_BYTES = 32 << 20


@contextmanager
def writing(location: Location) -> Iterator[IO[bytes]]:
    """Give a file to write to. It appears at `location` whole, or not at all."""
    if isinstance(location, LocalPath):
        with open_atomically(location.path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        return
    assert isinstance(location, Url)
    with tempfile.TemporaryFile() as file:
        yield file
        location.upload(file)


@contextmanager
def on_disk(location: Location) -> Iterator[Path]:
    """Give the path of the file, or of a temporary copy of it."""
    if isinstance(location, LocalPath):
        yield location.path
        return
    with tempfile.TemporaryDirectory(prefix="sstream-") as folder:
        with (path := Path(folder, "copy")).open("wb") as file:
            while file.write(location.read(file.tell(), _PART_BYTES)) == _PART_BYTES:
                pass
        yield path
