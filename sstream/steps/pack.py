"""Pack a source, telling the user how it goes."""

from __future__ import annotations

from collections import Counter, defaultdict

from shard_tools.corpus import Corpus
from shard_tools.pack import PackSettings, on_threads, pack_listing
from shard_tools.pack_group import Remark
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.progress import Progress, note, some

_LISTED = 20
RAY_FROM_ENTRIES = 10_000  # below this, starting Ray takes longer than it saves


def pack_with_progress(
    location: Location, listing: Listing, settings: PackSettings, cluster: Cluster | None = None, title: str = "Packing"
) -> Corpus:
    """Pack a listing into a corpus. Without a cluster, a small source uses threads, and a large one a local Ray."""
    for message in listing.notes:
        note(message)
    counts, examples = Counter[str](), defaultdict[str, list[str]](list)

    def collect(remark: Remark) -> None:
        counts[remark.note] += 1
        if counts[remark.note] <= _LISTED:
            examples[remark.note].append(remark.id)

    with Cluster() as embedded, Progress(title, 1) as progress:
        cluster = cluster or (embedded if len(listing) >= RAY_FROM_ENTRIES else None)
        mapper = cluster.map if cluster else on_threads
        corpus, skipped = pack_listing(listing, location, settings, mapper, progress.advance, collect)
    for message, count in counts.items():
        note(f"For {count} utterances, {message}: {some(examples[message], 3)}")
    if skipped:
        note(f"Skipped {len(skipped)} utterances, all listed in {location / 'skipped.json'}:")
        for entry in skipped[:_LISTED]:
            note(f"  {entry.id}: {entry.reason}")
    return corpus
