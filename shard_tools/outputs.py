"""The one place that decides what a command may write, so that no command destroys a file that it did not write.

An input, or one of the own files of a corpus, layer or model, is never an output, and audio is never replaced by
anything else. Any other file is replaced only with `overwrite`. A file that is empty, or that already has the content
to be written, is in nobody's way, which is what lets a command be run again.
"""

from __future__ import annotations

import filecmp
import gzip
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import IO, Self, cast

from shard_tools.audio.signatures import HEAD_BYTES, SUFFIXES, sniff_format
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.own_files import CORPUS, KINDS, LAYER, FolderKind, owners
from shard_tools.storage import (
    LocalPath,
    Location,
    Place,
    delete_folder,
    draft_name,
    is_draft,
    locate,
    move_if_absent,
    naming_unwritable,
)

STANDARD_OUTPUT = "-"


class RefusedOutputError(InputError):
    """Writing an output would destroy something."""


class Outputs:
    """The files that one command writes. `inputs` are the files that it reads; they are gone through at most once.

    `overwrite` is None for a command that has no such option, so that messages do not suggest it.

    A new file appears under its name as soon as it is complete, so that an interrupted command keeps its work. Files
    are replaced only when the `with` block ends well. After a refusal, the new files are removed again.

    >>> with Outputs(inputs=["books.txt"], overwrite=False) as outputs:
    ...     outputs.check_file("lm.arpa")  # before the work
    ...     with outputs.open("lm.arpa") as file:
    ...         file.write(estimate("books.txt"))
    """

    def __init__(self, inputs: Iterable[Place | None] = (), overwrite: bool | None = None) -> None:
        self._inputs, self._overwrite = inputs, overwrite
        self._new_files, self._new_folders, self._replacements = DiskTable(), list[Path](), DiskTable()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for draft, path in self._replacements.items():
            if error is None:
                Path(draft).replace(path)
            else:
                Path(draft).unlink()
        if isinstance(error, RefusedOutputError):
            for path, _ in self._new_files.items():
                Path(path).unlink()
        for folder in reversed(self._new_folders) if error else ():
            with suppress(OSError):  # It is not empty.
                folder.rmdir()

    def check_file(self, file: str | os.PathLike[str], signature: bytes = b"", is_audio: bool = False) -> None:
        """Refuse a local file that may not be written, as far as that is known without its content.

        `signature` is something that the content will have near its start. A file that lacks it cannot be the same.
        """
        if os.fspath(file) == STANDARD_OUTPUT:
            return
        if not isinstance(location := locate(file), LocalPath):
            raise InputError(f"this output is written to a disk, not to {location}")
        if location.path.is_dir():
            raise InputError(f"{file} is a folder; name a file to write")
        self._refuse_protected(location)
        if location.exists() and (head := location.read(0, HEAD_BYTES)):
            if not is_audio and (location.path.suffix.lower() in SUFFIXES or sniff_format(head)):
                raise RefusedOutputError(f"{file} is audio, which is never replaced: name another file to write")
            if signature[: HEAD_BYTES // 2] not in head and location.path.suffix != ".gz":
                self._refuse_unless_overwriting(location)

    def check_folder(self, folder: Place, kind: FolderKind, writes: Iterable[str] | None = None) -> None:
        """Refuse a folder, on a disk or in a bucket, in which a command may not make or continue something of `kind`.

        `writes` are patterns for the names in it that the command may write, by default all of the kind's own. If the
        folder already is of this kind, the command itself must find out whether that is the same piece of work.
        """
        location = locate(folder)
        self._refuse_protected(location, is_layer=kind is LAYER)
        if location.exists():
            raise RefusedOutputError(f"{location} is a file; name a folder to write")
        if not (names := location.children()):
            return
        is_continued = kind.is_at(location)
        if not is_continued and (other := next((each for each in KINDS if each.is_at(location)), None)):
            raise RefusedOutputError(f"{location} holds a {other.noun}: choose another folder for the {kind.noun}")
        written = kind if writes is None else kind._replace(names=tuple(writes))
        for child in (location / name for name in names if written.owns(name)):
            self._refuse_inputs_under(child)
            for file in () if is_continued else _files_under(child):
                self._refuse_protected(file)
                self._refuse_unless_overwriting(file)

    @contextmanager
    def open(self, file: str | os.PathLike[str], is_audio: bool = False) -> Iterator[IO[bytes]]:
        """Open a local file for writing. A name that ends in `.gz` is gzipped, and `-` is standard output."""
        self.check_file(file, is_audio=is_audio)
        path = Path(str(locate(file)))
        if os.fspath(file) == STANDARD_OUTPUT:
            yield sys.stdout.buffer
        elif path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
            with path.open("wb") as stream:
                yield stream
        else:
            with self._draft_of(path.resolve()) as draft, draft.open("wb") as stream:
                if path.suffix != ".gz":
                    yield stream
                    return
                with gzip.GzipFile("", "wb", 6, stream, mtime=0) as zipped:
                    yield cast(IO[bytes], zipped)

    def write(self, file: str | os.PathLike[str], data: bytes) -> None:
        with self.open(file, is_audio=sniff_format(data[:HEAD_BYTES]) is not None) as stream:
            stream.write(data)

    def write_text(self, file: str | os.PathLike[str], pieces: Iterable[str]) -> None:
        with self.open(file) as stream:
            stream.writelines(piece.encode(errors="backslashreplace") for piece in pieces)

    @contextmanager
    def draft_folder(self, folder: Place, kind: FolderKind) -> Iterator[Location]:
        """Yield a hidden folder in which to make something of `kind`, and then move its files up into `folder`.

        This is for what is made in one go, such as a model. Subfolders of the draft are scratch space.
        """
        location = locate(folder)
        self.check_folder(location, kind, writes=())
        if isinstance(location, LocalPath):
            self._make_folder(location.path)
        draft = location / draft_name()
        try:
            yield draft
            names = [name for name in draft.children() if (draft / name).exists()]
            changed = [name for name in names if not _is_same(draft / name, location / name)]
            for name in filter(lambda name: (location / name).exists(), changed):
                if kind.is_at(location):
                    raise RefusedOutputError(f"{location} already holds a {kind.noun}: choose a new folder")
                self._refuse_input(location / name)
                self._refuse_unless_overwriting(location / name)
            for name in sorted(changed, key=lambda name: name == f"{kind.noun}.json"):  # The manifest goes last.
                _move(draft / name, location / name)
        finally:
            with suppress(OSError):
                delete_folder(draft)

    @contextmanager
    def _draft_of(self, path: Path) -> Iterator[Path]:
        """Yield a temporary path to write, and then decide whether it becomes `path`."""
        draft = path.with_name(draft_name())
        try:
            with naming_unwritable(path):
                self._make_folder(path.parent)
                yield draft
                if move_if_absent(draft, path):
                    self._new_files.add(str(path))
                elif not filecmp.cmp(draft, path, shallow=False):
                    self._refuse_unless_overwriting(LocalPath(path))
                    self._replacements.add(str(draft), str(path), rank=f"{len(self._replacements):012d}")
        finally:
            if str(draft) not in self._replacements:
                with suppress(OSError):
                    draft.unlink()

    def _make_folder(self, folder: Path) -> None:
        missing = list(takewhile(lambda each: not each.exists(), (folder, *folder.parents)))
        with naming_unwritable(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._new_folders += reversed(missing)

    def _refuse_protected(self, location: Location, is_layer: bool = False) -> None:
        self._refuse_input(location)
        for kind, folder, name in owners(location):
            if not (is_layer and kind is CORPUS and name == "layers"):
                raise RefusedOutputError(
                    f"{location} is among the own files of the {kind.noun} {folder}: write to another place"
                )

    def _refuse_input(self, location: Location) -> None:
        if (identity := _identity(location)) and (name := self._input_names.get(identity)):
            spelling = "an input" if name == str(location) else f"the input {name}"
            raise RefusedOutputError(f"{location} is {spelling}, so it cannot be written: write to another place")

    def _refuse_inputs_under(self, location: Location) -> None:
        self._refuse_input(location)
        if isinstance(location, LocalPath):
            files = _files_under(location) if self._input_names else iter(())
        else:  # A bucket has no links, so it need not be listed.
            files = (locate(url) for url, _ in self._input_names.items(f"{location}/"))
        for file in files:
            self._refuse_input(file)

    def _refuse_unless_overwriting(self, location: Location) -> None:
        if not self._overwrite and location.read(0, 1):
            advice = "" if self._overwrite is None else ", or add --overwrite to replace it"
            raise RefusedOutputError(f"{location} exists with other content: write to another place{advice}")

    @cached_property
    def _input_names(self) -> DiskTable:
        names = DiskTable()
        for location in (locate(place) for place in self._inputs if place is not None):
            if identity := _identity(location):
                names.add(identity, str(location))
        return names


def check_layer(location: Location, *inputs: Location) -> Location:
    """Refuse a place where a layer may not be written or continued, and otherwise return it."""
    # A command compiles its language models before it starts the layer, under names that are hashes of their content.
    Outputs(inputs).check_folder(location, LAYER, writes=[name for name in LAYER.names if name != "lms"])
    return location


def _identity(location: Location) -> str | None:
    """Return a key that all links to a file and all spellings of its path share, or None if nothing is there."""
    if not isinstance(location, LocalPath):
        return str(location)
    try:
        status = location.path.stat()
    except (OSError, ValueError):
        return None
    return f"{status.st_dev}:{status.st_ino}"


def _files_under(location: Location) -> Iterator[Location]:
    """Yield `location` if it is a file, and otherwise all the files below it but the drafts that a kill left."""
    if names := location.children():
        yield from (file for name in names if not is_draft(name) for file in _files_under(location / name))
    elif location.exists():
        yield location


def _is_same(draft: Location, target: Location) -> bool:
    if not target.exists():
        return False
    if isinstance(draft, LocalPath) and isinstance(target, LocalPath):
        return filecmp.cmp(draft.path, target.path, shallow=False)
    return draft.read() == target.read()


def _move(draft: Location, target: Location) -> None:
    if isinstance(draft, LocalPath) and isinstance(target, LocalPath):
        draft.path.replace(target.path)
    else:
        target.write(draft.read())
