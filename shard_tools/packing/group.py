"""Pack one group of consecutive entries into one or a few shards. Groups are packed in parallel, and resumably."""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import pyarrow as pa

from shard_tools.audio.channels import side_name
from shard_tools.audio.limits import AudioError
from shard_tools.audio.waveform import Clip
from shard_tools.corpus import CHANNEL_FIELD, INDEX_SCHEMA, OVERLAP_FIELD, Shard
from shard_tools.errors import InputError
from shard_tools.manifest import StoredFile, encode_json, fingerprint
from shard_tools.packing.clips import ClipReader, Cutting, SilentAudioError
from shard_tools.packing.left_out import Stretch
from shard_tools.packing.origins import Origin, read_record, record_file
from shard_tools.packing.source_audio import digest_of, size_of, stamp_of
from shard_tools.parquet import encode_table
from shard_tools.sources.listing import Entry, Matrix, Skipped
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
    sides_taken: frozenset[str] = frozenset()
    """The entries whose sides, if they turn out to be calls, would get the ids of other entries."""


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
    stretches: list[Stretch]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Packed:
        """Read a group's record. Those of older releases have only some of the fields."""
        shards = [Shard.from_json(shard) for shard in record.get("shards", ())]
        skipped = [Skipped(*each) for each in record.get("skipped", ())]
        remarks = [Remark(*each) for each in record.get("remarks", ())]
        stretches = [Stretch(*each) for each in record.get("stretches", ())]
        return cls(len(record.get("audio", ())), shards, skipped, remarks, stretches)


@dataclass
class _Findings:
    """What reading a group's audio has shown. `audio` has the stamp and the digest for each of the group's entries."""

    audio: list[tuple[str | None, str | None]] = field(default_factory=list)
    entries: dict[str, Origin] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)


def pack_group(group: Group) -> Packed:
    """Write the group's shards, unless its record shows that an earlier run wrote them from the same audio."""
    if unseen := [each for each in group.entries if each.id not in group.missing and size_of(each.audio) is None]:
        raise InputError(
            f"the node {socket.gethostname()} cannot see {unseen[0].audio}, which the driver can. "
            "Put the source on a shared disk or in a bucket, or pack it with --workers 0"
        )
    labels = list(map(labels_of, group.entries))
    plan = fingerprint([labels, group.shard_size, group.cutting, sorted(group.sides_taken)])
    record = read_record(group.location, group.number)
    if record.get("plan") != plan or not _is_current(record, group):
        file, findings = record_file(group.location, group.number), _Findings()
        file.delete()
        shards = _write_shards(group, findings)
        record = {"plan": plan, "shards": [asdict(shard) for shard in shards], **vars(findings)}
        file.write(encode_json(record))
    return Packed.from_record(record)


def labels_of(entry: Entry) -> list[Any]:
    """Return all that an entry says about its audio, which leaves out where that audio is."""
    overlapped = [entry.overlapped] if entry.overlapped else []
    return [entry.id, entry.speaker, entry.text, entry.recording, entry.span, entry.channel, *overlapped]


def is_usable(entry: Entry, cutting: Cutting, are_sides_taken: bool) -> bool:
    """Return whether packing would keep an entry, and not skip it."""
    findings = _Findings()
    with closing(ClipReader(cutting)) as reader:
        for _ in _read_entry(entry, reader, are_sides_taken, findings):
            pass
    return not findings.skipped


def _is_current(record: dict[str, Any], group: Group) -> bool:
    """Return whether a record's shards are still there, and the audio that they were packed from is still the same."""
    read = lru_cache(maxsize=1)(digest_of)
    is_same = (
        (stamp is not None and stamp == stamp_of(entry.audio)) or digest == read(entry.audio)
        for entry, (stamp, digest) in zip(group.entries, record["audio"], strict=True)
    )
    files = (shard[part]["name"] for shard in record["shards"] for part in ("audio", "index"))
    return all((group.location / name).exists() for name in files) and all(is_same)


def _write_shards(group: Group, findings: _Findings) -> list[Shard]:
    shards: list[Shard] = []
    clips: list[tuple[Entry, Clip]] = []
    size = 0

    def write() -> None:
        name = f"{group.number:06d}" + (f"-{len(shards):04d}" if shards else "")
        by_speaker = sorted(clips, key=lambda pair: pair[0].speaker)  # The sides of calls come in turns.
        shards.append(write_shard(group.location, name, by_speaker))
        clips.clear()

    with closing(ClipReader(group.cutting)) as reader:
        for entry in group.entries:
            for piece, clip in _read_entry(entry, reader, entry.id in group.sides_taken, findings):
                clips.append((piece, clip))
                size += len(clip.data)
                if len(clips) == group.shard_size or size >= MAX_SHARD_BYTES:
                    write()
                    size = 0
    if clips:
        write()
    return shards


def _read_entry(
    entry: Entry, reader: ClipReader, are_sides_taken: bool, findings: _Findings
) -> Iterator[tuple[Entry, Clip]]:
    """Yield an entry's clips, and add to `findings` where they came from, or else why the entry is skipped."""
    try:
        sides = reader.sides(entry)
        if len(sides) > 1 and are_sides_taken:
            raise AudioError(
                f"is a call, and {sides[0].id} or {sides[1].id} is taken: rename it, or add --mix-channels"
            )
        for side in sides:
            kept = 0.0
            for piece, clip in reader.clips(side):
                kept += clip.seconds
                findings.entries[side.id] = _origin(entry, piece.channel, reader)
                yield piece, clip
            findings.stretches += _stretches(entry, reader, kept)
    except AudioError as error:
        reason = f"{entry.audio} {error}".encode(errors="backslashreplace").decode()
        findings.skipped.append(Skipped(entry.id, reason))
        if isinstance(error, SilentAudioError):
            findings.stretches += _stretches(entry, reader, 0.0)
    else:
        findings.remarks += [Remark(entry.id, note) for note in reader.notes]
    findings.audio.append((reader.stamp, reader.digest))


def _origin(entry: Entry, channel: int | None, reader: ClipReader) -> Origin:
    size, track = size_of(entry.audio), reader.cutting.track
    return Origin(reader.digest, size, reader.stamp, entry.span, track, channel, reader.channels == 1)


def _stretches(entry: Entry, reader: ClipReader, kept: float) -> list[Stretch]:
    """Return the stretch of its recording that an entry names, unless it names the whole, and all is `kept`."""
    if isinstance(entry.audio, Matrix) or (entry.span is None and kept == reader.seconds):
        return []
    start, end = (min(time, reader.seconds) for time in entry.span or (0, reader.seconds))
    key = fingerprint([reader.digest, entry.recording, entry.channel])
    pauses = max(round(end - start - kept, 2), 0)
    name = entry.recording if entry.channel is None else side_name(entry.recording, entry.channel)
    return [Stretch(key, name, reader.seconds, start, end, pauses)]


def _overlapped(entry: Entry, seconds: float) -> list[list[float]]:
    """Return the entry's overlapped speech in the seconds of its own audio."""
    start = entry.span[0] if entry.span else 0.0
    own = (
        [round(max(first - start, 0), 3), round(min(end - start, seconds), 3)] for first, end in entry.overlapped or ()
    )
    return [span for span in own if span[0] < span[1]]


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
        | ({"overlapped": overlapped} if (overlapped := _overlapped(entry, clip.seconds)) else {})
        for entry, clip in clips
    ]
    samples = [{clip.extension: clip.data, "json": encode_json(records[n])} for n, (_, clip) in enumerate(clips)]
    tar, members = build_tar(name, samples)
    rows = [records[n] | members[n][clip.extension]._asdict() for n, (_, clip) in enumerate(clips)]
    optional = [field for field in (CHANNEL_FIELD, OVERLAP_FIELD) if any(field.name in record for record in records)]
    table = pa.Table.from_pylist(rows, pa.schema([*INDEX_SCHEMA, *optional]))
    audio = StoredFile.write(location, f"shards/{name}.tar", tar)
    return Shard.of(name, table, audio, StoredFile.write(location, f"shards/{name}.parquet", encode_table(table)))
