"""Pack a source, telling the user how it goes."""

from __future__ import annotations

from collections import Counter, defaultdict

from shard_tools.corpus import Corpus
from shard_tools.packing.group import Remark
from shard_tools.packing.left_out import LeftOut
from shard_tools.packing.pack import PackSettings, on_threads, pack_listing
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.progress import Progress, counted, note, some

_LISTED = 20
_LEAST_SECONDS = 0.1
RAY_FROM_ENTRIES = 10_000  # below this, starting Ray takes longer than it saves


def pack_with_progress(
    location: Location,
    listing: Listing,
    settings: PackSettings,
    cluster: Cluster | None = None,
    title: str = "Packing",
    is_brief: bool = True,
) -> Corpus:
    """Pack a listing into a corpus. Without a cluster, a small source uses threads, and a large one a local Ray.

    With `is_brief`, the audio that was left out is mentioned only if there is any.
    """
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
        outcome = pack_listing(listing, location, settings, mapper, progress.advance, collect)
    for message, count in counts.items():
        note(f"For {counted(count, 'utterance')}, {message}: {some(examples[message], 3)}")
    if outcome.unlisted_count:
        kept = counted(outcome.unlisted_count, "utterance")
        note(f"The corpus keeps {kept} that the source lacks: {some(outcome.unlisted, 3)}")
    if skipped := outcome.skipped:
        note(f"Skipped {counted(len(skipped), 'utterance')}, listed in {location / 'skipped.json'}:")
        for entry in skipped[:_LISTED]:
            note(f"  {entry.id}: {entry.reason}")
    left_out = outcome.left_out
    if left_out and left_out.pauses + left_out.outside_segments >= _LEAST_SECONDS:
        note(_describe(left_out, outcome.corpus.seconds))
    elif left_out and not is_brief:
        note(f"Left out 0 s of the audio{' that was not skipped' if skipped else ''}")
    return outcome.corpus


def _describe(left_out: LeftOut, kept: float) -> str:
    """Say how much audio was left out, why, and of which recordings."""
    causes = {
        "in which no speech was found": left_out.pauses,
        "outside the source's segments": left_out.outside_segments,
    }
    total = sum(causes.values())
    parts = " and ".join(
        f"{_duration(seconds)} {cause}" for cause, seconds in causes.items() if seconds >= _LEAST_SECONDS / 2
    )
    most = ", ".join(
        f"{name} ({_duration(seconds)})" for seconds, name in left_out.most if seconds >= _LEAST_SECONDS / 2
    )
    return f"Left out {parts}, which is {total / (total + kept):.1%} of the audio" + (
        f". The most is from {most}" if most else ""
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 3600 else f"{seconds / 3600:.2f} hours"
