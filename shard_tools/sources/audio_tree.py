"""An index of the audio files below a folder, which tells which audio a transcript belongs to."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path

from shard_tools.audio.waveform import is_audio_file
from shard_tools.disk_table import DiskTable
from shard_tools.sources.files import USUAL_SUFFIXES, is_audio, walk

_MICROPHONE = re.compile(r"_mic\d$")  # VCTK has one transcript for the recordings of two microphones
_MAX_NAMESAKES = 1000
_MAX_SEARCHED_FILES = 2_000_000


def stem_of(name: str) -> str:
    """Return a name without the extension of an audio format. Any other dot is part of the name."""
    return os.path.splitext(name)[0] if is_audio(name) else name


class AudioTree:
    """The audio among `files`, which lie below `root`. They are read on first use, and indexed on disk."""

    def __init__(self, root: Path, files: Iterable[str]) -> None:
        self.root, self._candidates = root, files

    @classmethod
    def around(cls, file: Path) -> AudioTree:
        """Return the audio below the folder of a file. That folder may be anything, so the search is bounded."""
        files = islice(walk(file.parent, strict=False), _MAX_SEARCHED_FILES)
        return cls(file.parent, (one for one in files if is_audio(one) or os.path.dirname(one) == str(file.parent)))

    def __iter__(self) -> Iterator[str]:
        return (file for file, _ in self._index[0].items())

    def __contains__(self, file: str) -> bool:
        return file in self._index[0]

    @staticmethod
    def is_audio(file: str) -> bool:
        return os.path.isfile(file) and is_audio_file(Path(file))

    def named(self, stem: str, folder: Path, parent: str | None = None) -> list[str]:
        """Return the files below `folder` that have the stem, and lie in a folder named `parent` if that is given.

        Letter case counts only if it tells files apart.
        """
        prefix = f"{_fold(stem)}\0{'*' if parent is None else '/' + parent}\0{os.path.join(folder, '')}"
        files = [file for _, file in islice(self._index[1].items(prefix), _MAX_NAMESAKES)]
        return [file for file in files if os.path.splitext(os.path.basename(file))[0] == stem] or files

    def part_of(self, transcript: Path) -> Path:
        """Return a transcript's own part of the tree: the nearest folder above it that has audio anywhere below."""
        return next((folder for folder in transcript.parents if str(folder) in self._index[2]), self.root)

    def belonging_to(self, transcript: Path, stem: str) -> list[list[str]]:
        """Return the audio that `transcript` may mean by `stem`, in a group for each folder. One group is a match.

        Audio beside the transcript comes first, then audio in a twin tree (`wav/p1` for `txt/p1`), and then any audio
        in the transcript's own part of the tree that does not lie in the twin of another folder.
        """
        folder = transcript.parent
        if beside := [file for file in self.named(stem, folder, folder.name) if os.path.dirname(file) == str(folder)]:
            return [beside]
        part = self.part_of(transcript)
        below_twin = folder.relative_to(part).parts[1:]
        files = (self.named(stem, part, folder.name) if below_twin else []) or self.named(stem, part)
        twins = [file for file in files if Path(file).parent.relative_to(part).parts[1:] == below_twin]
        files = twins or [file for file in files if not self._has_own_twin(file, transcript, part)]
        groups: dict[str, list[str]] = {}
        for file in files:
            groups.setdefault(os.path.dirname(file), []).append(file)
        return list(groups.values())

    def only_audio_in(self, folder: Path) -> str | None:
        """Return the audio file directly in a folder, if there is exactly one."""
        files = list(islice((str(file) for file in folder.iterdir() if str(file) in self), 2))
        return files[0] if len(files) == 1 else None

    def _has_own_twin(self, audio: str, transcript: Path, part: Path) -> bool:
        """Return whether the two lie in branches that differ, as `wav/p2` and `txt/p1` do."""
        audio_branch = Path(audio).parent.relative_to(part).parts
        text_branch = transcript.parent.relative_to(part).parts[1:]
        return bool(audio_branch[1:] and text_branch) and not set(text_branch) & set(audio_branch)

    @cached_property
    def _index(self) -> tuple[DiskTable, DiskTable, set[str]]:
        """The files, the files by the keys that `named` looks for, and the folders that have audio below them."""
        files, by_stem, folders = DiskTable(), DiskTable(), set()
        for file in filter(_is_recording, self._candidates):
            files.add(file)
            folder, name = os.path.split(file)
            stem = _fold(os.path.splitext(name)[0])
            for key in {stem, _MICROPHONE.sub("", stem)}:
                by_stem.add(f"{key}\0*\0{file}", file)
                by_stem.add(f"{key}\0/{os.path.basename(folder)}\0{file}", file)
            while folder not in folders and Path(folder).is_relative_to(self.root):
                folders.add(folder)
                folder = os.path.dirname(folder)
        return files, by_stem, folders


def _is_recording(file: str) -> bool:
    """Return whether a file is audio, and not the video or backup of an audio file that has the same stem."""
    if not is_audio_file(Path(file)):
        return False
    stem, suffix = os.path.splitext(file)
    if suffix.lower() in USUAL_SUFFIXES:
        return True
    originals = [stem] if is_audio(stem) else [stem + other for other in USUAL_SUFFIXES]
    return not any(map(os.path.isfile, originals))


def _fold(stem: str) -> str:
    """Ids, and the files that are named after them, have an underscore for each space in the audio's name."""
    return unicodedata.normalize("NFC", stem).casefold().replace(" ", "_")
