"""Readers of the layouts that users bring. Each one turns its layout into a `Listing`."""

import os
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources import kaldi
from shard_tools.sources.listing import Listing

# What a layout is called, how to recognise it, and how to read it.
LAYOUTS = [("a Kaldi data directory with wav.scp", kaldi.recognise, kaldi.read)]


def is_source(path: Path) -> bool:
    return any(recognise(path) for _, recognise, _ in LAYOUTS)


def read_source(source: str | os.PathLike[str], encoding: str | None = None) -> Listing:
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{source} does not exist")
    for _, recognise, read in LAYOUTS:
        if recognise(path):
            return read(path, encoding)
    raise InputError(f"{source} cannot be packed: expected {' or '.join(name for name, _, _ in LAYOUTS)}")
