"""Find the audio files that a table names."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from shard_tools.sources.audio_tree import AudioTree, stem_of
from shard_tools.sources.files import find_file, is_audio

_PROBED_NAMES = 20
_UPLOAD = re.compile(
    r"/upload/(?:\d+/)?[0-9a-f]{8}-([^/]+)$"
)  # Label Studio puts a code before an uploaded file's name


class AudioFinder:
    """Resolves the names in a table that lies in `folder`.

    Names are paths, as `find_file` reads them. If none of a table's names is, they are looked up by their last parts
    among the audio below `folder`, as for bare file names or paths from another computer. With `stay_inside`, a table
    whose audio is in its own folder never gets a file of the same name from the parent folder or the working folder.
    """

    def __init__(self, folder: Path, tree: AudioTree, stay_inside: bool = False) -> None:
        self.folder, self.searches_tree = folder, False
        self._tree, self._stay_inside = tree, stay_inside

    def count_found(self, names: Sequence[str], search_tree: bool = False) -> int:
        """Return how many of the first few names lead to a file."""
        if search_tree:
            return sum(self._in_tree(name) is not None for name in names[:_PROBED_NAMES])
        return sum(map(self._is_path, names[:_PROBED_NAMES]))

    def is_audio(self, name: str) -> bool:
        """Return whether a cell names audio: by its extension, or because such a file exists."""
        return is_audio(name) or self._is_path(name)

    def adapt_to(self, names: Sequence[str]) -> None:
        """Choose how to resolve a table's names, given those of its first rows."""
        self.searches_tree = not any(map(self._is_path, names)) and self.count_found(names, search_tree=True) > 0
        self._stay_inside &= any(self._is_inside(find_file(name, self.folder)) for name in filter(self._is_path, names))

    def find(self, name: str) -> str:
        """Return the path of the named audio, which may not exist."""
        if self.searches_tree:
            return self._in_tree(name) or os.path.join(self.folder, name)
        path = find_file(name, self.folder)
        if self._stay_inside and not self._is_inside(path) and "/" not in name.replace("\\", "/"):
            return os.path.join(self.folder, name)
        return path

    def _is_path(self, name: str) -> bool:
        return bool(name) and self._tree.is_audio(find_file(name, self.folder))

    def _is_inside(self, path: str) -> bool:
        return Path(path).is_relative_to(self.folder)

    def _in_tree(self, name: str) -> str | None:
        """Return the one audio file below the folder whose path ends most like `name`, or None."""
        written = PurePosixPath(_path_in_url(name).replace("\\", "/"))
        files = self._tree.named(stem_of(written.name), self.folder)
        if not files and (upload := _UPLOAD.search(name)):
            files = self._tree.named(stem_of(unquote(upload[1])), self.folder)
        for depth in range(len(written.parent.parts)):
            ending = written.parent.parts[-1 - depth :]
            files = [file for file in files if Path(file).parent.parts[-len(ending) :] == ending] or files
        return files[0] if len(files) == 1 else None


def _path_in_url(name: str) -> str:
    """Return the path in a web address, or in Label Studio's address of a local file. Any other name is a path."""
    if "/local-files/?d=" in name:
        return unquote(name.partition("?d=")[2])
    return unquote(name.partition("?")[0]) if name.startswith(("http://", "https://")) else name
