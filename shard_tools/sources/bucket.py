"""A source that lies in a bucket.

Its folder is mirrored in a temporary one, where the usual readers list it. Audio files are empty there, and only those
who pack them download them. Tables, transcripts and archives are downloaded whole.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

from shard_tools.ahead import map_ahead
from shard_tools.errors import InputError
from shard_tools.local_copy import download
from shard_tools.remote import Url
from shard_tools.sources.files import is_audio
from shard_tools.sources.listing import File, Listing, Skipped
from shard_tools.sources.sides import add_entry, empty_like
from shard_tools.storage import reading_threads
from shard_tools.stores import StoredObject


def read_bucket(source: Url, read_local: Callable[[Path], Listing]) -> Listing:
    """List a folder in a bucket, or a table with the folder that holds it."""
    if source.is_web:
        raise InputError(f"{source} is on a web server, which cannot be listed: use a bucket's URL, or download it")
    is_pattern = "{" in source.key.rpartition("/")[2]
    folder = source.resolve("..") if is_pattern or source.exists() else source
    if not (objects := [entry for entry in folder.objects(recursive=True) if _is_plain_file(entry.key)]):
        raise InputError(f"{source} does not exist")
    with tempfile.TemporaryDirectory(prefix="sstream-") as name:
        mirror = Path(name).resolve() / (folder.key.rpartition("/")[2].lstrip(".") or "bucket")

        def copy(entry: StoredObject) -> None:
            if is_audio(entry.key):
                (mirror / entry.key).parent.mkdir(parents=True, exist_ok=True)
                (mirror / entry.key).touch()
            else:
                download(folder / entry.key, entry.size, mirror / entry.key)

        def in_bucket(text: str) -> str:
            return text.replace(str(mirror), str(folder).rstrip("/"))

        for _ in map_ahead(copy, objects, reading_threads(folder)):
            pass
        try:
            local = read_local(mirror if folder == source else mirror / source.key.rpartition("/")[2])
        except InputError as error:
            raise InputError(in_bucket(str(error))) from None
    listing, stored = empty_like(local), {str(mirror / each.key): each for each in objects}
    listing.notes = list(map(in_bucket, local.notes))
    listing.skipped = [Skipped(key, in_bucket(reason)) for key, reason in local.skipped]
    for entry in local:
        audio = entry.audio
        if isinstance(audio, File) and audio.path in stored:
            size = stored[audio.path].size if audio.size is None else audio.size
            remote = File(in_bucket(audio.path), audio.offset, size, stored[audio.path].version)
            add_entry(listing, entry._replace(audio=remote))
        elif isinstance(audio, File) and Path(audio.path).is_relative_to(local.scratch.name):
            add_entry(listing, entry)  # It was unpacked from a compressed archive or a parquet file.
        else:
            listing.skip(entry.id, f"{in_bucket(str(audio))} is not an audio file in {folder}")
    return listing


def _is_plain_file(key: str) -> bool:
    """A key can be any text, and one with `..` would leave the mirror."""
    return not {"", ".", ".."} & set(key.split("/"))
