"""Common Voice as it is downloaded: a folder for each language with `clips` and several tables, or a tar of that.

Only validated clips keep their sentence. The others are still speech, so they are packed without text.
"""

from __future__ import annotations

import os
import shutil
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path, PurePosixPath

from shard_tools.disk_table import DiskTable
from shard_tools.sources.audio_finder import AudioFinder
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.files import is_audio
from shard_tools.sources.listing import File, Listing
from shard_tools.sources.records import Record, add_records
from shard_tools.sources.tables import table
from shard_tools.sources.tables.table_records import TableReader
from shard_tools.sources.unused import note_unused
from shard_tools.text import Line, read_lines

_VALIDATED = "test.tsv", "dev.tsv", "train.tsv", "validated.tsv"  # the last has the clips of the others too
_NOT_VALIDATED = "other.tsv", "invalidated.tsv"
_PROBED_MEMBERS = 50


def tables_in(folder: Path) -> list[Path]:
    """Return the tables of clips if the folder is one language of Common Voice, or else nothing."""
    if not (folder / "validated.tsv").is_file():
        return []
    header = next(read_lines(folder / "validated.tsv", "latin-1"), None)
    if header is None or not {"client_id", "path", "sentence"} <= set(header.text.split("\t")):
        return []
    return [folder / name for name in (*_VALIDATED, *_NOT_VALIDATED) if (folder / name).is_file()]


def records(tables: Sequence[Path], listing: Listing, tree: AudioTree) -> Iterator[Record]:
    """Yield a record for each clip, from the first of the tables that has it."""
    seen, with_text = DiskTable(), 0
    for path in tables:
        for found in table.open_tables(path, listing.reading, tree):
            reader = TableReader(found, listing.reading.columns, AudioFinder(path.parent, tree))
            for record in reader.records(listing, describe=False):
                if seen.add(os.path.basename(record.audio)):
                    with_text += path.name in _VALIDATED
                    yield record if path.name in _VALIDATED else record._replace(text=None)
            if path.name == "validated.tsv":
                listing.notes.append(f"{path.parent.name}/{path.name}: {reader.describe()}")
    listing.notes.append(
        f"Common Voice ({tables[0].parent.name}): {with_text} validated clips keep their text, "
        f"and {len(seen) - with_text} other clips get none."
    )


def is_archive(tar: Path) -> bool:
    """Return whether an uncompressed tar starts as a download of Common Voice does."""
    with tarfile.open(tar, "r:") as archive:
        try:
            names = [PurePosixPath(member.name) for member in islice(archive, _PROBED_MEMBERS)]
            if not any(name.parent.name == "clips" or name.name == "validated.tsv" for name in names):
                return False
            names = list(map(PurePosixPath, archive.getnames()))
        except tarfile.ReadError:  # the reader of other tars reports the damage
            return False
    return any(name.name == "validated.tsv" for name in names)


def read_archive(tar: Path, listing: Listing) -> None:
    """Read the clips where they lie in an uncompressed tar. Only the tables are copied out of it."""
    scratch, clips = Path(tempfile.mkdtemp(dir=listing.scratch.name)), DiskTable()
    folders: dict[PurePosixPath, Path] = {}
    unused = []
    with tarfile.open(tar, "r:") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            name = PurePosixPath(member.name)
            if is_audio(name.name) and not name.name.startswith("._"):
                clips.add(name.name, [member.offset_data, member.size])
            elif name.name in (*_VALIDATED, *_NOT_VALIDATED) and (source := archive.extractfile(member)):
                language = name.parent.name.strip(".") or "clips"
                folder = folders.setdefault(name.parent, scratch / str(len(folders)) / language)
                folder.mkdir(parents=True, exist_ok=True)
                with (folder / name.name).open("wb") as copy:
                    shutil.copyfileobj(source, copy)
            else:
                unused.append(member.name)

    def all_records() -> Iterator[Record]:
        listed = DiskTable()
        for tables in filter(None, map(tables_in, folders.values())):
            for record in records(tables, listing, AudioTree(scratch, [])):
                listed.add(name := os.path.basename(record.audio))
                if place := clips.get(name):
                    yield record._replace(member=File(str(tar), *place))
                else:
                    listing.skip(Path(name).stem, f"its clip is not in {tar.name}")
        for name, place in clips.items():
            if name not in listed:
                yield Record(Line(tar, 0, ""), str(scratch / name), member=File(str(tar), *place))

    add_records(listing, all_records(), scratch)
    note_unused(listing, unused, Path())
