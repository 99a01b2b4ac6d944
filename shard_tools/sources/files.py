"""Finding audio files: by the names that lists give them, or by walking a folder."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

READABLE = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".oga", ".aif", ".aiff", ".au", ".caf", ".w64", ".nist")
# These formats cannot be decoded. They still count as audio, so that such files are reported and not overlooked.
_UNREADABLE = (".m4a", ".aac", ".wma", ".amr", ".webm", ".mp4")
_AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")


def is_audio(name: str) -> bool:
    return name.lower().endswith(READABLE + _UNREADABLE)


def find_file(name: str, folder: Path) -> str:
    """A path as a list in `folder` spells it: relative to that folder, its parent or the working folder."""
    return next(filter(os.path.isfile, _candidates(name, folder)), os.path.join(folder, name))


def walk(folder: Path) -> Iterator[str]:
    """The files below a folder, in sorted order. Hidden folders, and corpora packed into it, are left out."""
    seen = set()
    for root, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        is_corpus = root != str(folder) and os.path.isfile(os.path.join(root, "packing", "plan.json"))
        if is_corpus or os.path.realpath(root) in seen:
            folders.clear()
            continue
        seen.add(os.path.realpath(root))
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "lost+found")
        yield from (os.path.join(root, name) for name in sorted(names) if not name.startswith("._"))


def beside(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """The files directly in a folder that end in one of `suffixes`, gzipped or not."""
    names = sorted(name for name in os.listdir(folder) if has_suffix(name, suffixes) and not name.startswith("."))
    return [folder / name for name in names if (folder / name).is_file()]


def has_suffix(name: str, suffixes: Sequence[str]) -> bool:
    return name.lower().removesuffix(".gz").endswith(tuple(suffixes))


def _raise(error: OSError) -> None:
    raise error


def _candidates(name: str, folder: Path) -> Iterator[str]:
    yield os.path.join(folder, name)
    plain = name.strip("\"'").replace("\\", "/")
    spellings = dict.fromkeys([name, plain, unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain)])
    bases = [str(folder), str(folder.parent), os.getcwd(), *(os.path.join(folder, sub) for sub in _AUDIO_FOLDERS)]
    for extension in ["", *(() if is_audio(plain) else READABLE[:5])]:
        for spelling in spellings:
            yield from (os.path.join(base, os.path.expanduser(spelling) + extension) for base in bases)
