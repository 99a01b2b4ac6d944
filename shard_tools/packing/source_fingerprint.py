"""A hash of a source's content, which is the key under which work on that source is cached."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import lru_cache

from shard_tools.ahead import map_ahead
from shard_tools.cache import cache_folder
from shard_tools.packing.group import labels_of
from shard_tools.packing.source_audio import READING_THREADS, digest_of, size_of, stamp_of
from shard_tools.sources.listing import Audio, Command, Entry, File, Listing
from shard_tools.storage import LocalPath


def fingerprint_entries(entries: Listing | Sequence[Entry]) -> str:
    """Return a hash of the entries and the content of their audio, wherever that lies.

    All local audio is read for this. The result is kept in the user's cache, under a hash of the files' stamps, so the
    audio is read again only after some file has been touched or moved.
    """
    stamps, is_stamped = hashlib.sha256(), True
    for entry in entries:
        stamp = stamp_of(entry.audio) if size_of(entry.audio) is not None else "missing"
        stamps.update(json.dumps([labels_of(entry), stamp]).encode())
        is_stamped = is_stamped and stamp is not None
    cached = LocalPath(cache_folder() / "listings" / stamps.hexdigest())
    if is_stamped and cached.exists():
        return cached.read().decode()
    contents, identify = hashlib.sha256(), lru_cache(maxsize=1024)(_identify)
    for row in map_ahead(lambda entry: [labels_of(entry), identify(entry.audio)], entries, READING_THREADS):
        contents.update(json.dumps(row).encode())
    if is_stamped:
        cached.write(contents.hexdigest().encode())
    return contents.hexdigest()


def _identify(audio: Audio) -> object:
    """Return the digest of audio. A command is not run for that, and an object with an ETag is not downloaded."""
    if isinstance(audio, Command):
        return audio.line
    if isinstance(audio, File) and audio.version:
        return audio.version, audio.offset, audio.size
    return digest_of(audio)
