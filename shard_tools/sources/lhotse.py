"""lhotse's manifests: cuts, or recordings with or without supervisions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from shard_tools.audio.channels import side_name
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.sources.files import beside, find_file
from shard_tools.sources.listing import Audio, Command, Entry, File, Listing
from shard_tools.sources.records import check_span
from shard_tools.sources.tables.jsonl import SUFFIXES, first_object, read_objects
from shard_tools.text import Line, duplicate_error

Item = dict[str, Any]

_ROUNDING_SECONDS = 1e-3


def recognise(path: Path) -> bool:
    return bool(_manifests(path))


def read(path: Path, listing: Listing) -> None:
    manifests = _manifests(path)
    for kind in "cuts", "recordings", "supervisions":
        if len(found := [manifest for manifest in manifests if _kind(manifest) == kind]) > 1:
            raise InputError(f"{path} has several manifests of {kind}: name one, such as {found[0]}")
        if found and kind == "cuts":
            return _read_cuts(found[0], listing)
        if found:
            return _read_pair(*_pair(found[0], kind), listing)


def _manifests(path: Path) -> list[Path]:
    return [file for file in (beside(path, SUFFIXES) if path.is_dir() else [path]) if _kind(file)]


def _kind(path: Path) -> str | None:
    """Return "cuts", "recordings", "supervisions" or None, from the keys of the file's first object.

    The keys are ASCII, so reading the file as Latin-1 works whatever its encoding is.
    """
    keys = first_object(path, "latin-1").keys() if ".json" in path.name.lower() else set()
    marks = {"cuts": {"supervisions", "tracks"}, "recordings": {"sources"}, "supervisions": {"recording_id"}}
    return next((kind for kind, mark in marks.items() if keys & mark and "audio_filepath" not in keys), None)


def _pair(path: Path, kind: str) -> tuple[Path, Path | None]:
    """Given either manifest, return the recordings and the supervisions, whose names differ only in that word."""
    other = "supervisions" if kind == "recordings" else "recordings"
    partner = path.with_name(path.name.replace(kind, other))
    partners = [file for file in beside(path.parent, SUFFIXES) if file.name.split(".")[0] == partner.name.split(".")[0]]
    partners = [file for file in partners if _kind(file) == other]
    if kind == "recordings":
        return path, partners[0] if partners else None
    if not partners:
        raise InputError(f"{path} holds supervisions, and their recordings are not beside it in {partner.name}")
    return partners[0], path


def _read_pair(recordings_file: Path, supervisions_file: Path | None, listing: Listing) -> None:
    recordings, supervised, encoding = DiskTable(), DiskTable(), listing.reading.encoding
    for line, recording in read_objects(recordings_file, encoding):
        with _fields_of(line):
            if not recordings.add(key := str(recording["id"]), [line.number, recording]):
                raise duplicate_error(key, line, line._replace(number=recordings.get(key)[0]))
    for line, supervision in read_objects(supervisions_file, encoding) if supervisions_file else ():
        with _fields_of(line):
            supervised.add(key := str(supervision["recording_id"]))
            if (found := recordings.get(key)) is None:
                listing.skip(supervision["id"], f"its recording {key!r} is not in {recordings_file.name}")
            else:
                _add(listing, line, found[1], supervision, 0.0)
    for key, (number, recording) in recordings.items():
        if key not in supervised:
            with _fields_of(line := Line(recordings_file, number, "")):
                for part in _whole_recording(recording, {"id": key, "start": 0, "duration": recording["duration"]}):
                    _add(listing, line, recording, part, 0.0)


def _whole_recording(recording: Item, part: Item) -> list[Item]:
    """Return `part`, or a part for each side if the recording has a file for each of its channels."""
    sides = [source["channels"] for source in recording["sources"]]
    if len(sides) < 2 or any(len(channels) != 1 for channels in sides):
        return [part]
    return [part | {"id": side_name(part["id"], channel), "channel": channel} for (channel,) in sides]


def _read_cuts(path: Path, listing: Listing) -> None:
    seen = DiskTable()  # a supervision comes again in each cut that it overlaps
    for line, cut in read_objects(path, listing.reading.encoding):
        with _fields_of(line):
            if "recording" not in cut:
                listing.skip(cut["id"], "is a mixed or padding cut, or has only features. Save its audio first")
                continue
            for part in cut.get("supervisions") or [cut | {"start": 0}]:
                place = f"{part['id']}\0{cut['recording']['id']}\0{cut['start'] + part['start']:.3f}"
                if seen.add(place):
                    _add(listing, line, cut["recording"], part, cut["start"])


def _add(listing: Listing, line: Line, recording: Item, part: Item, origin: float) -> None:
    """Add the utterance `part`: a supervision, or an object with the same fields. Its times count from `origin`."""
    key, name, wanted = str(part["id"]), str(recording["id"]), part.get("channel")
    channels = wanted if isinstance(wanted, list) else [] if wanted is None else [wanted]
    source = next((s for s in recording["sources"] if set(channels) <= set(s["channels"])), None)
    transforms = {transform["name"] for transform in recording.get("transforms") or ()} - {"Resample"}
    if source is None or (not channels and len(recording["sources"]) > 1):
        listing.skip(key, "its channels are not all in one file")
    elif transforms or source["type"] not in ("file", "command"):
        listing.skip(key, f"its audio is not a plain file ({', '.join(transforms) or source['type']}). Save it first")
    else:
        start = max(origin + part["start"], 0)
        span = check_span(line, start, start + part["duration"])
        is_whole = start < _ROUNDING_SECONDS and abs(span[1] - recording["duration"]) < _ROUNDING_SECONDS
        channel = _channel(recording, source, channels[0]) if len(channels) == 1 else None
        speaker, audio = str(part.get("speaker") or name), _audio(source, line.path.parent)
        listing.add(Entry(key, speaker, part.get("text"), name, audio, None if is_whole else span, channel), line)


def _channel(recording: Item, source: Item, wanted: int) -> int | None:
    """Return the channel of an entry: its place in a file of several channels, or else the side that its file is."""
    if len(source["channels"]) > 1:
        return int(source["channels"].index(wanted))
    return wanted if wanted > 0 or len(recording["sources"]) > 1 else None


def _audio(source: Item, folder: Path) -> Audio:
    if source["type"] == "command":
        return Command(source["source"], str(Path.cwd()))
    return File(find_file(source["source"], folder))


@contextmanager
def _fields_of(line: Line) -> Iterator[None]:
    """Turn a missing or mistyped field into an error that names `line`."""
    try:
        yield
    except KeyError as error:
        raise line.error(f"the field {error} is missing") from None
    except (TypeError, AttributeError) as error:
        raise line.error(f"a field has the wrong type: {error}") from None
