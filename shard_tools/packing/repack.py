"""Check that packing a source again would give the corpus that is already there."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

from shard_tools.errors import InputError
from shard_tools.manifest import read_json
from shard_tools.packing.append import ChangedSourceError, Comparison, are_sides_taken, compare
from shard_tools.packing.clips import Cutting
from shard_tools.packing.group import Remark, is_usable
from shard_tools.packing.origins import plan_file
from shard_tools.packing.packed_entries import PackedEntries
from shard_tools.sources.listing import Listing


def check_repack(
    listing: Listing,
    entries: PackedEntries,
    cutting: Cutting,
    options: dict[str, Any],
    skipped: Collection[str],
    remark: Callable[[Remark], object],
) -> Comparison:
    """Refuse a source that has more than the corpus, or less than its first pack, or that has changed.

    `options` are the settings that shape the shards, and `skipped` the ids that packing found unusable.
    """
    location = entries.corpus.location

    def refusal(cause: str, advice: str = "") -> InputError:
        return InputError(
            f"{location} already holds a corpus from other files or settings: {cause}. Choose a new folder{advice}"
        )

    if entries.corpus.parent is not None:
        raise refusal("it is a subset")
    plan = read_json(plan_file(location)) if plan_file(location).exists() else {}
    if option := _changed_option(plan, entries, options):
        raise refusal(f"it was packed with another --{option.replace('_', '-')}", ", or add --append")
    try:
        comparison = compare(listing, entries, cutting, remark)
    except ChangedSourceError as error:
        raise refusal(f"it has {error.change}") from None
    for entry in comparison.new:
        if entry.id not in skipped or is_usable(entry, cutting, are_sides_taken(listing, entries, entry)):
            raise refusal(f"it lacks {entry.id}", ", or add --append")
    # Older releases did not record where the first pack ended. Whole shards that follow may have been appended.
    first_shards = plan.get("shards", max(comparison.last_shard + 1, 1))
    if gone := next((piece.utterance for piece in comparison.unlisted() if piece.shard < first_shards), None):
        raise refusal(f"it has {gone.id}, which the source does not list")
    return comparison


def _changed_option(plan: dict[str, Any], entries: PackedEntries, options: dict[str, Any]) -> str | None:
    """Return an option that differs from the recorded one. Without a record, it must not contradict the corpus."""
    if "options" in plan:
        return next((name for name, value in plan["options"].items() if options.get(name) != value), None)
    if max(shard.utterances for shard in entries.corpus.shards) > (options["shard_size"] or math.inf):
        return "shard_size"
    untranscribed = (piece.utterance.seconds for piece in entries if piece.utterance.text is None)
    if options["max_seconds"] and max(untranscribed, default=0) > options["max_seconds"]:
        return "max_seconds"
    return None
