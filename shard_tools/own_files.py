"""Which files belong to a corpus, a layer or a model. Other files can lie in the same folders."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from shard_tools.errors import InputError
from shard_tools.storage import LocalPath, Location

_HEAD_BYTES = 65_536


class FolderKind(NamedTuple):
    """A kind of folder that sstream writes.

    `marks` maps a path in the folder to bytes that the file there contains, or to None if the path is a subfolder. Any
    one mark shows that a folder is of this kind, finished or not. `names` are patterns, in lower case, for the kind's
    own files and subfolders.
    """

    noun: str
    marks: Mapping[str, bytes | None]
    names: tuple[str, ...]

    def is_at(self, folder: Location) -> bool:
        return any(_has_mark(folder / path, content) for path, content in self.marks.items())

    def owns(self, name: str) -> bool:
        return any(fnmatchcase(name.lower(), pattern) for pattern in self.names)


CORPUS = FolderKind(
    "corpus",
    {"corpus.json": b'"sstream-corpus"', "packing/plan.json": b"{", "segmenting": None},
    ("corpus.json", "shards", "packing", "skipped.json", "segmenting", "segmented.json", "layers", "corrections"),
)
_SHARD = "[0-9]" * 6
_LAYER_FILES = "layer.json", f"{_SHARD}*-*.parquet", f"{_SHARD}*-*.tar", "totals-*.json", "symbols.safetensors"
LAYER = FolderKind(
    "layer", {"layer.json": b'"sstream-layer"'}, (*_LAYER_FILES, "commits", "columns", "speakers", "lms", "model")
)
_TRANSFORMERS_FILES = "*config.json", "*tokens*.json", "tokenizer.*", "vocab.*", "merges.txt", "*.bin", "*.index.json"
MODEL = FolderKind(
    "model",
    {"model.json": b'"sstream-model"', "config.json": b'"model_type"'},
    ("model.json", "*.safetensors", *_TRANSFORMERS_FILES),
)
KINDS = CORPUS, LAYER, MODEL


class Owner(NamedTuple):
    """The folder of a corpus, layer or model, and the name in it under which a file lies."""

    kind: FolderKind
    folder: Location
    name: str


def owners(location: Location) -> Iterator[Owner]:
    """Yield each corpus, layer or model whose own files include `location`, whether or not that exists yet."""
    for folder, name in _folders_above(location):
        yield from (Owner(kind, folder, name) for kind in KINDS if kind.owns(name) and kind.is_at(folder))


def _folders_above(location: Location) -> Iterator[tuple[Location, str]]:
    """Yield each folder above `location`, with the name in it that leads there. Links count on both their ends."""
    if isinstance(location, LocalPath):
        linked = [path for path in (location.path, *location.path.parents) if path.is_symlink()]
        for path in dict.fromkeys([location.path.resolve(), *(path.parent.resolve() / path.name for path in linked)]):
            yield from ((LocalPath(each.parent), each.name) for each in (path, *path.parents[:-1]))
        return
    while (folder := location.resolve("..")) != location:
        yield folder, Path(str(location)).name
        location = folder


def _has_mark(location: Location, content: bytes | None) -> bool:
    with suppress(InputError, OSError):  # A user may have access to a folder, but not to those above it.
        if content is None:
            return bool(location.children())
        return location.exists() and content in location.read(0, _HEAD_BYTES)
    return False
