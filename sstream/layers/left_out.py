"""The utterances that are not to be trained on: rejected ones, and the duplicates and leaks that a survey found."""

from __future__ import annotations

from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Corpus, Shard
from shard_tools.corrections import REJECTED
from shard_tools.layer import Layer
from shard_tools.storage import is_there, reading_threads

SURVEY = "survey"
REASONS = {"rejected": "rejected", "leak": "leaked", "duplicate": "duplicate"}


def open_survey(corpus: Corpus) -> Layer | None:
    """Return a corpus's survey. A subset has its parent's, unless it has one of its own."""
    for folder in dict.fromkeys([corpus.location, corpus.home]):
        if is_there((place := folder / "layers" / SURVEY) / "layer.json") and Layer(corpus, place).kind == SURVEY:
            return Layer(corpus, place)
    return None


def survey_tables(corpus: Corpus, *columns: str) -> Iterator[pa.Table]:
    """Yield these columns of each surveyed shard. Shards that were appended since the survey are passed over."""
    if (survey := open_survey(corpus)) is None:
        return
    stored = Corpus(corpus.location) if "subset" in survey.settings else corpus.whole
    surveyed, names = replace(survey, corpus=stored), {shard.name for shard in corpus.shards}

    def read(shard: Shard) -> pa.Table | None:
        return surveyed.read(shard, *columns).table if surveyed.find_commit(shard) else None

    tables = map_ahead(
        read, [shard for shard in stored.shards if shard.name in names], reading_threads(survey.location)
    )
    yield from (table for table in tables if table is not None)


def left_out(corpus: Corpus, beside: Sequence[Corpus] = ()) -> dict[str, str]:
    """Return the ids that are left out, each with its key of `REASONS`.

    A duplicate stays if the utterance that is kept in its place is neither in this corpus nor in those `beside` it, or
    if only the duplicate has a transcript.
    """
    reasons = {key: "rejected" for key, each in corpus.corrections.by_id.items() if each.status == REJECTED}
    originals: dict[str, str] = {}
    for table in survey_tables(corpus, "id", "duplicate_of", "leaks_into"):
        for row in table.filter(table["duplicate_of"].is_valid()).to_pylist():
            originals[row["id"]] = row["duplicate_of"]
        reasons = dict.fromkeys(table.filter(table["leaks_into"].is_valid())["id"].to_pylist(), "leak") | reasons
    if not reasons and not originals:
        return {}
    wanted = {*reasons, *originals, *originals.values()}
    own = _have_text(corpus, wanted)
    everyone = ChainMap(own, *(_have_text(other, wanted) for other in beside if other.home == corpus.home))
    for key, original in originals.items():
        is_replaced = original in everyone and reasons.get(original) != "rejected"
        if key in own and is_replaced and (everyone[original] or not own[key]):
            reasons.setdefault(key, "duplicate")
    return {key: reason for key, reason in reasons.items() if key in own}


def describe_left_out(reasons: Iterable[str]) -> str:
    """Count the reasons in words, such as `3 duplicate and 1 rejected utterances`."""
    *first, last = (f"{count:,} {REASONS[reason]}" for reason, count in Counter(reasons).most_common())
    return f"{', '.join(first)} and {last} utterances" if first else f"{last} utterances"


def _have_text(corpus: Corpus, wanted: Collection[str]) -> dict[str, bool]:
    """Tell for each of the `wanted` ids that the corpus has whether it has a transcript."""
    tables = map_ahead(lambda shard: corpus.index(shard, "id", "text"), corpus.shards, reading_threads(corpus.home))
    pairs = (
        pair for table in tables for pair in zip(table[0].to_pylist(), table[1].is_valid().to_pylist(), strict=True)
    )
    return {key: has_text for key, has_text in pairs if key in wanted}
