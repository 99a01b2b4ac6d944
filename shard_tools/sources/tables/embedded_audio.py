"""Audio that is stored inside a table."""

from __future__ import annotations

import tempfile
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.errors import StorageError
from shard_tools.sources.audio_tree import stem_of
from shard_tools.sources.listing import File, Listing
from shard_tools.sources.records import Record
from shard_tools.sources.tables.cells import Embedded


class EmbeddedStore:
    """Copies the audio inside a table into one temporary file, from which it can be read in any order."""

    def __init__(self, table: Path, listing: Listing) -> None:
        self._table, self._listing, self._names = table, listing, DiskTable()
        self._copy: Path | None = None

    def add(self, record: Record, audio: Embedded) -> Record:
        """Store a row's audio. The recording is named after its file, else the row's id, else the row's number."""
        if self._copy is None:
            self._copy = Path(tempfile.mkdtemp(dir=self._listing.scratch.name), self._table.name)
        try:
            with self._copy.open("ab") as file:
                member = File(str(self._copy), file.tell(), len(audio.data))
                file.write(audio.data)
        except OSError as error:
            raise StorageError(
                f"the audio of {self._table} cannot be copied ({error.strerror}): set TMPDIR to a disk with room"
            ) from None
        name = (stem_of(audio.name.replace("\\", "/").rpartition("/")[2]) or record.id or "").replace("/", "_")
        if not name.strip(".") or not self._names.add(name):
            name = f"{self._table.stem}-{record.line.number:06d}"
        return record._replace(audio=f"{self._table.with_suffix('')}/{name}.audio", member=member)
