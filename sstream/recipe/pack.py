"""Pack a source, telling the user how it goes."""

from __future__ import annotations

from shard_tools.corpus import Corpus
from shard_tools.pack import PackSettings, pack_listing
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.progress import Progress, note

_LISTED = 20


def pack_with_progress(listing: Listing, location: Location, settings: PackSettings, title: str = "Packing") -> Corpus:
    with Progress(title, len(listing.entries)) as progress:
        corpus, skipped = pack_listing(listing, location, settings, progress.advance)
    if skipped:
        note(f"Skipped {len(skipped)} utterances, all listed in {location / 'skipped.json'}:")
        for entry in skipped[:_LISTED]:
            note(f"  {entry.id}: {entry.reason}")
    return corpus
