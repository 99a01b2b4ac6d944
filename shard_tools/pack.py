"""Write a listing's audio into a corpus. The same listing always gives the same shards."""

from __future__ import annotations

import math
import os
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import pyarrow as pa

from shard_tools.audio import AudioError, Clip, make_clip
from shard_tools.corpus import FORMAT, INDEX_SCHEMA, Corpus, Shard
from shard_tools.errors import InputError
from shard_tools.manifest import StoredFile, encode_json, fingerprint, read_json
from shard_tools.parquet import encode_table
from shard_tools.sources.listing import Command, Entry, Listing, Skipped
from shard_tools.storage import Location
from shard_tools.tar import build_tar

MAX_SHARD_BYTES = 256 << 20
_BYTES_PER_CUT_SECOND = 32_000
_MAX_THREADS = 8  # each holds a shard in memory


@dataclass(frozen=True)
class PackSettings:
    shard_size: int | None = None
    channel: int | None = None
    allow_pipes: bool = False
    strict: bool = False


def pack_listing(
    listing: Listing,
    location: Location,
    settings: PackSettings,
    advance: Callable[[int], object] = lambda utterances: None,
) -> tuple[Corpus, list[Skipped]]:
    """Pack what is usable, and return the rest with reasons. A rerun keeps the shards that are done."""
    check_listing(listing, settings)
    groups = _plan_shards(listing.entries, settings.shard_size)
    plan = listing_fingerprint(listing, settings)
    plan_file = location / "packing" / "plan.json"
    if (location / FORMAT.file).exists() and not (plan_file.exists() and read_json(plan_file)["plan"] == plan):
        raise InputError(f"{location} already holds a corpus from other files or settings: choose a new folder")
    plan_file.write(encode_json({"plan": plan}))

    def pack_group(number: int) -> tuple[Shard | None, list[Skipped]]:
        name = f"{number:06d}"
        record_file = location / "packing" / f"{name}.json"
        if record_file.exists() and (record := read_json(record_file))["plan"] == plan:
            return record["shard"] and Shard.from_json(record["shard"]), [Skipped(*s) for s in record["skipped"]]
        record_file.delete()
        clips, skipped = _read_clips(groups[number], settings.channel)
        shard = _write_shard(location, name, clips) if clips else None
        record_file.write(encode_json({"plan": plan, "shard": shard and asdict(shard), "skipped": skipped}))
        return shard, skipped

    shards, skipped = [], list(listing.skipped)
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS))
    try:
        for group, (shard, unusable) in zip(groups, pool.map(pack_group, range(len(groups))), strict=True):
            _refuse_if_strict(unusable, settings)
            shards += [shard] if shard else []
            skipped += unusable
            advance(len(group))
    finally:
        pool.shutdown(cancel_futures=True)
    if not shards:
        first = f" The first: {skipped[0].id}: {skipped[0].reason}" if skipped else ""
        raise InputError(f"the source has no usable audio ({len(skipped)} utterances were skipped).{first}")
    if skipped:
        (location / "skipped.json").write(encode_json([entry._asdict() for entry in skipped]))
    corpus = Corpus(location, tuple(shards))
    corpus.commit()
    return corpus, skipped


def listing_fingerprint(listing: Listing, settings: PackSettings) -> str:
    """Changes when an entry does, or the size or time of its audio file."""
    entries = sorted(fingerprint([*entry[:4], entry.span, _identity(entry.audio)]) for entry in listing.entries)
    return fingerprint([entries, settings.shard_size, settings.channel])


def _identity(audio: Path | Command) -> object:
    if isinstance(audio, Command):
        return audio.line
    try:
        status = audio.stat()
    except OSError:
        return None
    return audio.name, status.st_size, status.st_mtime_ns


def check_listing(listing: Listing, settings: PackSettings) -> None:
    """Refuse what can be seen to fail without reading any audio."""
    _refuse_if_strict(listing.skipped, settings)
    if not listing.entries:
        raise InputError("the source lists no audio")
    if not any(_identity(entry.audio) for entry in listing.entries):
        raise InputError(f"none of the source's audio files exists. The first is {listing.entries[0].audio}")
    for entry in listing.entries:
        if isinstance(entry.audio, Command) and not settings.allow_pipes:
            raise InputError(
                f"the audio of {entry.id} is a command ({entry.audio.line}). "
                "If you trust the source, run `sstream pack` with --allow-pipes"
            )


def _refuse_if_strict(skipped: list[Skipped], settings: PackSettings) -> None:
    if skipped and settings.strict:
        raise InputError(f"{skipped[0].id}: {skipped[0].reason}. Without --strict it is skipped")


def _plan_shards(entries: list[Entry], shard_size: int | None) -> list[list[Entry]]:
    # Even a small corpus gets several shards, since a shard is the unit of parallel work.
    shard_size = shard_size or min(max(math.ceil(len(entries) / 16), 16), 256)
    groups: list[list[Entry]] = []
    filled = 0.0
    for entry in sorted(entries, key=lambda e: (e.speaker, e.recording, e.span or (0, 0), e.id)):
        if not groups or len(groups[-1]) == shard_size or filled >= MAX_SHARD_BYTES:
            groups.append([])
            filled = 0
        groups[-1].append(entry)
        filled += _estimate_bytes(entry)
    return groups


def _estimate_bytes(entry: Entry) -> float:
    if entry.span and entry.span[1] < math.inf:
        return (entry.span[1] - entry.span[0]) * _BYTES_PER_CUT_SECOND
    return entry.audio.stat().st_size if isinstance(entry.audio, Path) and _identity(entry.audio) else 0


def _read_clips(entries: list[Entry], channel: int | None) -> tuple[list[tuple[Entry, Clip]], list[Skipped]]:
    run = lru_cache(maxsize=1)(_run)  # the segments of a recording are neighbours
    clips, skipped = [], []
    for entry in entries:
        audio = entry.audio
        try:
            clips.append((entry, make_clip(audio if isinstance(audio, Path) else run(audio), entry.span, channel)))
        except AudioError as error:
            name = audio if isinstance(audio, Path) else f"the output of `{audio.line}`"
            skipped.append(Skipped(entry.id, f"{name} {error}"))
    return clips, skipped


def _run(command: Command) -> bytes:
    result = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command.line],
        cwd=command.folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if result.returncode:
        complaint = result.stderr.decode(errors="replace").strip()[-200:]
        raise AudioError(f"is lost: the command exited with status {result.returncode}. {complaint}".strip())
    return result.stdout


def _write_shard(location: Location, name: str, clips: list[tuple[Entry, Clip]]) -> Shard:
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
        for entry, clip in clips
    ]
    samples = [
        {clip.extension: clip.data, "json": encode_json(record)}
        for (_, clip), record in zip(clips, records, strict=True)
    ]
    tar, members = build_tar(name, samples)
    rows = [
        record | found[clip.extension]._asdict()
        for record, found, (_, clip) in zip(records, members, clips, strict=True)
    ]
    index = encode_table(pa.Table.from_pylist(rows, INDEX_SCHEMA))
    return Shard(
        name,
        utterances=len(rows),
        transcribed=sum(entry.text is not None for entry, _ in clips),
        seconds=round(sum(clip.seconds for _, clip in clips), 6),
        audio=StoredFile.write(location, f"shards/{name}.tar", tar),
        index=StoredFile.write(location, f"shards/{name}.parquet", index),
    )
