"""One timed transcript, whose audio lies beside it, below its folder, or in a twin of that folder."""

from __future__ import annotations

import os
from itertools import chain
from pathlib import Path

from shard_tools.disk_table import DiskTable
from shard_tools.sources import timed
from shard_tools.sources.audio_tree import AudioTree
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import add_records
from shard_tools.sources.transcripts import Transcripts


def recognise(path: Path) -> bool:
    return path.is_file() and timed.is_timed(path)


def read(path: Path, listing: Listing) -> None:
    path = Path(os.path.normpath(path))
    tree = AudioTree.around(path)
    if not any(tree):
        tree = AudioTree.around(path.parent)
    transcripts = Transcripts(tree, listing, DiskTable(), DiskTable())
    transcripts.attach_timed(path)
    transcripts.add_notes()
    add_records(listing, chain.from_iterable(map(transcripts.records_of, tree)), tree.root)
