"""Keep packing from replacing any file in a corpus's folder that packing did not write."""

from __future__ import annotations

import re
from collections.abc import Iterator

from shard_tools.corpus import FORMAT, Corpus
from shard_tools.outputs import Outputs, RefusedOutputError
from shard_tools.own_files import CORPUS
from shard_tools.packing.origins import group_number, record_file
from shard_tools.sources.files import walk
from shard_tools.sources.listing import Command, Listing
from shard_tools.storage import LocalPath, Location, Place, locate

_HEAD_BYTES = 2048
_SHARD_FILE = re.compile(r"(\d{6,}(?:-\d{4,})?)\.(?:tar|parquet)")
# Each of these files matches its pattern if sstream wrote it.
_REPORTS = {
    FORMAT.file: rb'"sstream-corpus"',
    "skipped.json": rb'^\[\n \{\n  "id": ".*",\n  "reason": ',
    "segmented.json": rb'^\{\n "version": \d+,\n "recordings": ',
}


def check_corpus_folder(location: Location, source: Place, listing: Listing, overwrite: bool) -> None:
    """Refuse a folder in which packing `source` would replace an input, or without `overwrite` any foreign file."""
    written = [name for name in CORPUS.names if name != "layers"]
    Outputs(_source_files(locate(source), listing, location), overwrite).check_folder(location, CORPUS, written)
    foreign = [name for name in _REPORTS if _is_foreign_report(location, name)]
    is_corpus = FORMAT.file not in foreign and (location / FORMAT.file).exists()
    shards = Corpus(location).shards if is_corpus else ()
    for shard, file in _unlisted_files(Corpus(location, shards)):
        _refuse_unless(overwrite or _is_own_shard(location, shard) or not file.read(0, 1), file)
    _clear(location, foreign, overwrite)


def check_subset_folder(location: Location, overwrite: bool) -> None:
    """Refuse a folder in which a subset's manifest may not be written."""
    Outputs(overwrite=overwrite).check_folder(location, CORPUS, [FORMAT.file])
    _clear(location, [FORMAT.file] if _is_foreign_report(location, FORMAT.file) else [], overwrite)


def remove_leftovers(corpus: Corpus) -> None:
    """Delete the shards that an interrupted pack wrote, and that did not become part of the corpus."""
    groups = {group_number(shard.name) for shard in corpus.shards}
    for shard, file in _unlisted_files(corpus):  # A shard's parquet file comes before its tar file.
        if _is_own_shard(corpus.location, shard):
            if group_number(shard) not in groups:
                record_file(corpus.location, group_number(shard)).delete()
            file.delete()


def _source_files(source: Location, listing: Listing, corpus: Location) -> Iterator[Place]:
    if source.exists():
        yield source
    yield from (entry.audio.path for entry in listing if not isinstance(entry.audio, Command))
    # Audio that was unpacked from a table or a compressed archive does not name that file.
    if isinstance(source, LocalPath) and source.path.is_dir():
        is_packed_here = isinstance(corpus, LocalPath) and CORPUS.is_at(corpus) and source.path.samefile(corpus.path)
        yield from () if is_packed_here else walk(source.path, strict=False)


def _unlisted_files(corpus: Corpus) -> Iterator[tuple[str, Location]]:
    """Yield the files that are named as shards are and that the manifest does not list, each with its shard's name."""
    folder, listed = corpus.location / "shards", {shard.name for shard in corpus.shards}
    for name in folder.children():
        if (match := _SHARD_FILE.fullmatch(name)) and match[1] not in listed:
            yield match[1], folder / name


def _is_own_shard(corpus: Location, shard: str) -> bool:
    """Return whether packing wrote a shard. Its tar file is written first, and names its members after the shard."""
    tar = corpus / "shards" / f"{shard}.tar"
    return tar.exists() and f"{shard}-000000.".encode() in tar.read(0, _HEAD_BYTES)


def _is_foreign_report(corpus: Location, name: str) -> bool:
    return (corpus / name).exists() and not re.search(_REPORTS[name], (corpus / name).read())


def _clear(corpus: Location, names: list[str], overwrite: bool) -> None:
    """Delete foreign files that would be taken for the corpus's own, or refuse them."""
    for name in names:
        _refuse_unless(overwrite or not (corpus / name).read(0, 1), corpus / name)
    for name in names:
        (corpus / name).delete()


def _refuse_unless(may_replace: bool, file: Location) -> None:
    if not may_replace:
        raise RefusedOutputError(
            f"{file} was not written by packing, which would replace it: move it away, or add --overwrite"
        )
