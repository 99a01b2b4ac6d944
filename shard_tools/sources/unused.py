"""Tell the user which files of a source were not used."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from shard_tools.sources.files import has_suffix, uncompressed_name
from shard_tools.sources.listing import Listing
from shard_tools.sources.records import plain_name

_LISTED_KINDS = 30


def note_unused(listing: Listing, files: Iterable[str], root: Path) -> None:
    """Add a note that counts the files by their extension, with one example of each."""
    counts = Counter[str]()
    examples: dict[str, str] = {}
    for file in (file for file in files if not has_suffix(file, [".rttm"])):  # These get a note of their own.
        kind = plain_name(os.path.splitext(uncompressed_name(file))[1].lower()) or "without an extension"
        if kind not in counts and len(counts) >= _LISTED_KINDS:
            kind = "of other kinds"
        counts[kind] += 1
        examples.setdefault(kind, os.fsencode(os.path.relpath(file, root)).decode(errors="backslashreplace"))
    kinds = [f"{count} {kind} ({examples[kind]}{', ...' if count > 1 else ''})" for kind, count in counts.most_common()]
    if kinds:
        listing.notes.append(f"Files not used: {', '.join(kinds)}.")
