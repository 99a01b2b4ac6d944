"""The folder of an export: the names of its manifests, and the check that it holds no earlier export."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.storage import open_output

LHOTSE_FILES = "recordings.jsonl.gz", "supervisions.jsonl.gz", "cuts.jsonl.gz"
NEMO_FILE = "manifest.jsonl"
AUDIOFOLDER_FILE = "metadata.jsonl"


def new_folder(folder: Path, refused: Iterable[str] = ()) -> Path:
    """Return the folder as an absolute path, unless it holds a Kaldi or lhotse export, or a file named in `refused`."""
    for name in "wav.scp", "feats.scp", "segments", "text", *sorted(LHOTSE_FILES), *refused:
        if (folder / name).exists():
            raise InputError(f"{folder} already has a {name}: choose a new folder")
    return folder.absolute()


def write_file(path: Path, data: bytes) -> str:
    """Write a file, and return its path as a manifest lists it."""
    with open_output(path) as file:
        file.write(data)
    return str(path)
