"""Pack one group of consecutive entries into one or a few shards. Groups are packed in parallel, and resumably."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from typing import Any, NamedTuple

import pyarrow as pa

from shard_tools.audio import Clip
from shard_tools.audio_limits import AudioError
from shard_tools.clips import ClipReader, Cutting
from shard_tools.corpus import CHANNEL_FIELD, INDEX_SCHEMA, Shard
from shard_tools.errors import InputError
from shard_tools.manifest import StoredFile, encode_json, fingerprint, read_json
from shard_tools.parquet import encode_table
from shard_tools.sources.listing import Audio, Command, Entry, File, Skipped
from shard_tools.storage import Location
from shard_tools.tar import build_tar

MAX_SHARD_BYTES = 128 << 20


class Group(NamedTuple):
    """Consecutive entries of a listing, and all that a worker needs to pack them into the corpus at `location`."""

    location: Location
    number: int
    entries: list[Entry]
    shard_size: int
    cutting: Cutting
    missing: frozenset[str] = frozenset()
    """The entries whose audio the driver cannot find either."""


class Remark(NamedTuple):
    """Something that the user should know about an entry that was not skipped."""

    id: str
    note: str


class Packed(NamedTuple):
    """The result of packing a group. `entries` is the number of entries that the group had."""

    entries: int
    shards: list[Shard]
    skipped: list[Skipped]
    remarks: list[Remark]


def pack_group(group: Group) -> Packed:
    """Write the group's shards, unless the group's record file shows that an earlier run wrote them."""
    if unseen := [each for each in group.entries if each.id not in group.missing and not file_status(each.audio)]:
        raise InputError(
            f"the node {socket.gethostname()} cannot see {unseen[0].audio}, which the driver can. "
            "Put the source on a shared disk or in a bucket, or pack it with --workers 0"
        )
    plan = fingerprint([list(map(entry_fingerprint, group.entries)), group.shard_size, group.cutting])
    file = record_file(group.location, group.number)
    if not file.exists() or (record := read_json(file))["plan"] != plan:
        file.delete()
        record = {"plan": plan, **_write_shards(group)}
        file.write(encode_json(record))
    shards = [Shard.from_json(s) for s in record["shards"]]
    skipped = [Skipped(*s) for s in record["skipped"]]
    return Packed(len(group.entries), shards, skipped, [Remark(*remark) for remark in record.get("remarks", ())])


def group_number(shard: str) -> int:
    """Return the number of the group that wrote the shard with this name."""
    return int(shard.partition("-")[0])


def record_file(corpus: Location, group: int) -> Location:
    """Return the file that records a packed group.

    The file holds the group's result and the `origin` of each entry, which tells an append what is already packed.
    """
    return corpus / "packing" / f"{group:06d}.json"


def file_status(audio: Audio) -> tuple[int, int] | None:
    """Return an audio file's size and modification time, None if the file is missing, or (0, 0) for a command."""
    if isinstance(audio, File) and audio.is_remote:
        return audio.size or 0, 0
    try:
        status = None if isinstance(audio, Command) else os.stat(audio.path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return (status.st_size, status.st_mtime_ns) if status else (0, 0)


def entry_fingerprint(entry: Entry) -> str:
    """Return a hash of an entry and its audio file's size and time. The folder of the file does not count.

    For a member of an archive the time is left out too, since the archive may be a freshly unzipped copy.
    """
    audio = entry.audio
    if isinstance(audio, Command):
        return fingerprint(entry._replace(audio=audio._replace(folder="")))
    status = file_status(audio)
    stamp = status and status[: 1 if getattr(audio, "size", None) else 2]
    return fingerprint([entry._replace(audio=audio._replace(path=os.path.basename(audio.path))), stamp])  # noqa: PTH119


def origin(entry: Entry, channel: int | None) -> tuple[str, str]:
    """Return two hashes: one of where this channel of the entry's audio is, and one of its transcript and file size."""
    status = file_status(entry.audio)
    size = status and status[0]
    return fingerprint([entry.audio, entry.span, channel]), fingerprint([entry.text, size])


def _write_shards(group: Group) -> dict[str, Any]:
    shards: list[Shard] = []
    skipped: list[Skipped] = []
    remarks: list[Remark] = []
    origins: dict[str, str] = {}
    clips: list[tuple[Entry, Clip]] = []
    size = 0

    def write() -> None:
        name = f"{group.number:06d}" + (f"-{len(shards):04d}" if shards else "")
        shards.append(write_shard(group.location, name, clips))
        clips.clear()

    for entry, clip in _read_clips(group, skipped, remarks, origins):
        clips.append((entry, clip))
        size += len(clip.data)
        if len(clips) == group.shard_size or size >= MAX_SHARD_BYTES:
            write()
            size = 0
    if clips:
        write()
    listed = {"shards": [asdict(shard) for shard in shards], "skipped": skipped, "remarks": remarks}
    return listed | {"origins": origins, "has_channels": True}


def _read_clips(
    group: Group, skipped: list[Skipped], remarks: list[Remark], origins: dict[str, str]
) -> Iterator[tuple[Entry, Clip]]:
    """Yield the group's clips. Unusable entries are added to `skipped`, and the others to `origins` and `remarks`."""
    with closing(ClipReader(group.cutting)) as reader:
        for entry in group.entries:
            try:
                for piece, clip in reader.clips(entry):
                    yield piece, clip
            except AudioError as error:
                reason = f"{entry.audio} {error}".encode(errors="backslashreplace").decode()
                skipped.append(Skipped(entry.id, reason))
            else:
                asked = group.cutting.channel if entry.channel is None else entry.channel
                origins.update(origin(entry, channel) for channel in dict.fromkeys([asked, piece.channel]))
                remarks += [Remark(entry.id, note) for note in reader.notes]


def write_shard(location: Location, name: str, clips: list[tuple[Entry, Clip]]) -> Shard:
    """Write the tar file and the parquet index of one shard."""
    records = [
        {
            "id": entry.id,
            "speaker": entry.speaker,
            "text": entry.text,
            "seconds": clip.seconds,
            "sample_rate": clip.sample_rate,
            "recording": entry.recording,
            "start": entry.span[0] if entry.span else 0.0,
        }
        | ({} if entry.channel is None else {"channel": entry.channel})
        for entry, clip in clips
    ]
    samples = [{clip.extension: clip.data, "json": encode_json(records[n])} for n, (_, clip) in enumerate(clips)]
    tar, members = build_tar(name, samples)
    rows = [records[n] | members[n][clip.extension]._asdict() for n, (_, clip) in enumerate(clips)]
    has_channels = any("channel" in record for record in records)
    table = pa.Table.from_pylist(rows, INDEX_SCHEMA.append(CHANNEL_FIELD) if has_channels else INDEX_SCHEMA)
    audio = StoredFile.write(location, f"shards/{name}.tar", tar)
    return Shard.of(name, table, audio, StoredFile.write(location, f"shards/{name}.parquet", encode_table(table)))
