"""The folder of an export: the names of its manifests, and the checks that come before any audio is written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

from shard_tools.outputs import Outputs, RefusedOutputError

LHOTSE_FILES = "recordings.jsonl.gz", "supervisions.jsonl.gz", "cuts.jsonl.gz"
NEMO_FILE = "manifest.jsonl"
AUDIOFOLDER_FILE = "metadata.jsonl"
# `pack` and other tools take a folder with one of these for a Kaldi data directory or for lhotse manifests.
SPEECH_LISTS = "wav.scp", "feats.scp", "segments", "text", *LHOTSE_FILES


def check_export_folder(
    outputs: Outputs, folder: Path, files: Mapping[str, bytes], misleading: Iterable[str] = ()
) -> None:
    """Refuse a folder to which the export cannot write its `files`, each given with its signature for `check_file`.

    A `misleading` file that the export does not write is refused too, since it would be read as a part of the export.
    """
    if folder.is_file():
        raise RefusedOutputError(f"{folder} is a file; name a folder to write")
    for name, signature in files.items():
        outputs.check_file(folder / name, signature)
    for name in misleading:
        if name not in files and (folder / name).exists():
            raise RefusedOutputError(f"{folder} already has a {name}, which is not of this export: choose a new folder")
