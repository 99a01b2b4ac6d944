"""WebDataset tars that other tools wrote: one, a folder of them, or a pattern such as `shard-{000..099}.tar`."""

from __future__ import annotations

import gzip
import json
import os
import shutil
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from shard_tools.sources import common_voice
from shard_tools.sources.files import is_audio, walk
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.sources.records import plain_name
from shard_tools.sources.splits import split_of_folder
from shard_tools.sources.tables.fields import match_fields
from shard_tools.sources.unused import note_unused
from shard_tools.text import MAX_LINE_CHARACTERS, Line, decode_text

_SUFFIXES = (".tar", ".tar.gz", ".tgz")


def recognise(path: Path) -> bool:
    return bool(_tars(path))


def read(path: Path, listing: Listing) -> None:
    from webdataset.tariterators import group_by_keys

    for number, tar in enumerate(_tars(path)):
        try:
            plain = _unzipped(tar, Path(listing.scratch.name, f"{number}-{tar.name}"))
            if common_voice.is_archive(plain):
                common_voice.read_archive(plain, listing)
                continue
            with plain.open("rb") as file:
                for sample in group_by_keys(_members(file, tar, listing), lcase=False):
                    _add_sample(listing, sample, file, tar, path)
        except (tarfile.TarError, OSError, EOFError, zlib.error) as error:
            listing.skip(str(tar), f"is not a readable tar file: {error}")
    if path.is_dir():
        note_unused(listing, (file for file in walk(path) if not file.lower().endswith(_SUFFIXES)), path)


def _tars(path: Path) -> list[Path]:
    if path.is_dir():
        return [Path(file) for file in walk(path) if file.lower().endswith(_SUFFIXES)]
    if not path.name.lower().endswith(_SUFFIXES):
        return []
    if path.exists() or "{" not in str(path):
        return [path]
    from braceexpand import braceexpand

    return [Path(name) for name in braceexpand(str(path))]


def _unzipped(tar: Path, copy: Path) -> Path:
    """Return the path of an uncompressed tar: `tar` itself, or `copy` after unzipping `tar` into it.

    Audio is not read in the order in which it is stored, and a gzipped file does not allow random access.
    """
    with tar.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return tar
    with gzip.open(tar) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def _members(file: IO[bytes], tar: Path, listing: Listing) -> Iterator[dict[str, Any]]:
    """Yield a tar's members as webdataset does, but with each member's position in place of its content.

    A truncated tar is reported here, whereas webdataset would mistake the cut for the end of the file.
    """
    seen, end = set(), 0
    with tarfile.open(fileobj=file, mode="r:") as archive:
        try:
            for member in archive:
                end = member.offset_data + -(-member.size // tarfile.BLOCKSIZE) * tarfile.BLOCKSIZE
                if member.name in seen:
                    raise Line(tar, 0, "").error(f"it holds {member.name} twice")
                if member.isfile() and not Path(member.name).name.startswith("._"):
                    seen.add(member.name)
                    place = File(file.name, member.offset_data, member.size)
                    yield {"fname": member.name, "data": place, "__url__": str(tar)}
        except tarfile.ReadError:
            pass
    file.seek(end)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        listing.skip(str(tar), f"is cut short or damaged, so whatever followed byte {end} is lost")


def _add_sample(listing: Listing, sample: dict[str, Any], file: IO[bytes], tar: Path, source: Path) -> None:
    """Add an entry for each audio file of a WebDataset sample.

    A key ends at the first dot, so `sp0.9-a.flac` and `sp0.9-b.flac` are two utterances in one sample.
    """
    line, audio_suffixes = Line(tar, 0, ""), [suffix for suffix in sample if is_audio(f".{suffix}")]

    def text_of(suffix: str, kind: str) -> str | None:
        place = sample.get(suffix[: suffix.rfind(".") + 1] + kind) or sample.get(kind)
        if place is None:
            return None
        origin = Path(f"{tar}/{sample['__key__']}.{kind}")
        if place.size > MAX_LINE_CHARACTERS:
            raise line.error(f"{origin.name} is past the limit of {MAX_LINE_CHARACTERS:,} bytes")
        file.seek(place.offset)
        return decode_text(file.read(place.size), origin, listing.reading.encoding)

    if not audio_suffixes:
        listing.skip(sample["__key__"], f"has no audio in {tar}")
    for suffix in audio_suffixes:
        name = plain_name(f"{sample['__key__']}.{suffix}".rsplit(".", 1)[0].removeprefix("./"))
        try:
            item = json.loads(text_of(suffix, "json") or "{}")
        except json.JSONDecodeError as error:
            listing.skip(name, f"its JSON in {tar} is not valid: {error.msg}")
            continue
        item = item if isinstance(item, dict) else {}
        fields = {field: str(item[k]) for field, k in match_fields(item).items() if isinstance(item[k], str | int)}
        key = fields.get("id") or name
        text = text_of(suffix, "txt") or text_of(suffix, "text") or fields.get("text")
        split = split_of_folder(os.path.dirname(f"{tar}/{name}"), source)
        listing.add(Entry(key, fields.get("speaker") or key, text or None, key, sample[suffix]), line, split)
