"""Pack a source, telling the user how it goes."""

from __future__ import annotations

from shard_tools.corpus import Corpus
from shard_tools.pack import PackSettings, on_threads, pack_listing
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.progress import Progress, note

_LISTED = 20
RAY_FROM_ENTRIES = 10_000  # below this, starting Ray takes longer than it saves


def pack_with_progress(
    location: Location, listing: Listing, settings: PackSettings, cluster: Cluster | None = None, title: str = "Packing"
) -> Corpus:
    """Pack a listing into a corpus. Without a cluster, a small source uses threads, and a large one a local Ray."""
    for message in listing.notes:
        note(message)
    with Cluster() as embedded, Progress(title, len(listing)) as progress:
        cluster = cluster or (embedded if len(listing) >= RAY_FROM_ENTRIES else None)
        mapper = cluster.map if cluster else on_threads
        corpus, skipped = pack_listing(listing, location, settings, mapper, progress.advance)
    if skipped:
        note(f"Skipped {len(skipped)} utterances, all listed in {location / 'skipped.json'}:")
        for entry in skipped[:_LISTED]:
            note(f"  {entry.id}: {entry.reason}")
    return corpus
