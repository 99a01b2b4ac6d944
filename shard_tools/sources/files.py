"""Find audio files, either by the paths written in a manifest or by walking a folder."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from shard_tools.audio.signatures import SUFFIXES
from shard_tools.own_files import CORPUS

# The extensions that are tried for a name that has none.
USUAL_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".m4a")
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")


def is_audio(name: str) -> bool:
    """Return whether a name ends in the extension of an audio or video format."""
    return name[name.rfind(".") :].lower() in SUFFIXES


def find_file(name: str, folder: Path) -> str:
    """Resolve a path that is written in a manifest in `folder`.

    The path may be relative to `folder`, its parent, the working folder or a subfolder such as `clips`. If no such file
    exists, the path relative to `folder` is returned.
    """
    return next(filter(os.path.isfile, _candidates(name, folder)), os.path.join(folder, name))


def walk(folder: Path, strict: bool = True) -> Iterator[str]:
    """Yield the files below a folder in sorted order, skipping hidden folders and packed corpora.

    A folder that cannot be listed is an error, unless `strict` is false.
    """
    seen = set()
    for root, folders, names in os.walk(folder, onerror=_raise if strict else None, followlinks=True):
        is_corpus = os.path.isfile(os.path.join(root, "packing", "plan.json"))
        if (is_corpus and root != str(folder)) or os.path.realpath(root) in seen:
            folders.clear()
            continue
        if is_corpus:  # The source was packed into its own folder.
            folders[:], names = ([name for name in each if not CORPUS.owns(name)] for each in (folders, names))
        seen.add(os.path.realpath(root))
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "lost+found")
        yield from (os.path.join(root, name) for name in sorted(names) if not name.startswith("._"))


def beside(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Return the files directly in a folder whose names end in one of `suffixes`, compressed or not."""
    names = sorted(name for name in os.listdir(folder) if has_suffix(name, suffixes) and not name.startswith("."))
    return [folder / name for name in names if (folder / name).is_file()]


def has_suffix(name: str, suffixes: Sequence[str]) -> bool:
    return uncompressed_name(name).lower().endswith(tuple(suffixes))


def uncompressed_name(name: str) -> str:
    """Return a file's name without a final `.gz`, `.bz2` or `.xz`."""
    return _COMPRESSED.sub("", name)


def _raise(error: OSError) -> None:
    raise error


def _candidates(name: str, folder: Path) -> Iterator[str]:
    yield os.path.join(folder, name)
    plain = name.strip("\"'").replace("\\", "/")
    spellings = dict.fromkeys([name, plain, unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain)])
    bases = [str(folder), str(folder.parent), os.getcwd(), *(os.path.join(folder, sub) for sub in _AUDIO_FOLDERS)]
    for extension in ["", *(() if is_audio(plain) else USUAL_SUFFIXES)]:
        for spelling in spellings:
            yield from (os.path.join(base, os.path.expanduser(spelling) + extension) for base in bases)
