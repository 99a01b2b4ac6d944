"""Survey a corpus: measure each utterance, then search all of them for the same audio.

layers/survey/                   the measures of each utterance with its duplicate and leak; written anew by each survey
layers/survey/measures-HASH/     the measures and fingerprints, which later surveys reuse
layers/survey/against-HASH/      the fingerprints of another corpus
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer, delete_layer, locate_layer
from sstream.cluster.cluster import Cluster
from sstream.layers.columns import STATUS_COLUMNS
from sstream.layers.info import summarize_rows
from sstream.layers.left_out import SURVEY
from sstream.layers.survey import COPIES, MEASURES, NARROW_BAND_HZ
from sstream.models.pretrained import PretrainedModel
from sstream.progress import Progress
from sstream.steps.survey.measure import fingerprint_corpus, measure_corpus, stored_fingerprints
from sstream.surveying.copies import find_duplicates, find_leaks
from sstream.surveying.fingerprint import FRAME_SECONDS
from sstream.surveying.matching import MATCH, Matches, find_matches

_SCHEMA = pa.schema(STATUS_COLUMNS | MEASURES | COPIES)
_INDEX_COLUMNS = "id", "text", "seconds", "recording", "start", "sha256"
_SAME_MOMENT_SECONDS = 0.1


def survey_corpus(
    corpus: Corpus, against: Sequence[Corpus], detector: PretrainedModel | None, cluster: Cluster
) -> Layer:
    place = locate_layer(corpus, SURVEY)
    measures = measure_corpus(place, corpus, detector, cluster)
    others = [fingerprint_corpus(place / f"against-{other.fingerprint}", other, cluster) for other in against]
    with Progress("Searching for the same audio"):
        duplicates, leaks = _find_copies(measures, others)
    delete_layer(place)
    settings = {"against": [str(other.location) for other in against], "detector": measures.settings["detector"]}
    layer = Layer.create(corpus, place, SURVEY, settings)
    for shard in corpus.shards:
        rows = measures.read(shard, *STATUS_COLUMNS, *MEASURES).table.to_pylist()
        rows = [row | {"duplicate_of": duplicates.get(row["id"]), "leaks_into": leaks.get(row["id"])} for row in rows]
        layer.write(shard, _SCHEMA, rows, summarize_rows(layer, rows))
    layer.finish(layer.totals())
    return layer


def leaks_between(training: Sequence[Layer], scored: Sequence[Layer]) -> list[dict[str, str]]:
    """For each layer of fingerprints in `training`, map the ids whose audio is in `scored` to the ids that have it."""
    layers = [*scored, *training]
    table, protected = _index_of(layers), sum(len(layer.corpus) for layer in scored)
    ends = np.cumsum([len(layer.corpus) for layer in training]) + protected
    found: list[dict[str, str]] = [{} for _ in training]
    for number, other in find_leaks(_matches(layers, table).pairs, protected).items():
        found[np.searchsorted(ends, number, "right")][table["id"][number].as_py()] = table["id"][other].as_py()
    return found


def _find_copies(measures: Layer, others: Sequence[Layer]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the duplicates and the leaks by id. Of several copies, the best one is kept.

    That is one with a transcript, then one of more than a telephone's bandwidth, then the longest, then the one of the
    greatest bandwidth, and then the first.
    """
    corpus, protected = measures.corpus, sum(len(other.corpus) for other in others)
    table = _index_of([*others, measures])
    matches, own = _matches([*others, measures], table), table.slice(protected)
    bandwidths = pa.concat_tables(measures.read(shard, "bandwidth_hz").table for shard in corpus.shards)[0]
    hertz = bandwidths.fill_null(0).to_numpy()
    order = np.lexsort(
        (-hertz, -own["seconds"].to_numpy().round(), hertz < NARROW_BAND_HZ, own["text"].is_null().to_numpy())
    )
    ranks = np.concatenate([np.full(protected, -1), np.argsort(order)])
    duplicates = find_duplicates(matches._replace(pairs=_without_shared_moments(matches.pairs, table)), ranks)
    leaks = find_leaks(matches.pairs, protected)
    leaks = {number: leaks[kept] for number, kept in duplicates.items() if kept in leaks} | leaks
    ids = table["id"]
    duplicate_ids, leak_ids = (
        {ids[a].as_py(): ids[b].as_py() for a, b in each.items()} for each in (duplicates, leaks)
    )
    return duplicate_ids, leak_ids


def _index_of(layers: Sequence[Layer]) -> pa.Table:
    corpora = [layer.corpus for layer in layers]
    return pa.concat_tables(
        each.index(shard, *_INDEX_COLUMNS) for each in corpora for shard in each.shards
    ).combine_chunks()


def _matches(layers: Sequence[Layer], table: pa.Table) -> Matches:
    """Equal bytes match too, even if they are too short or too quiet to have a fingerprint."""
    matches = find_matches(chain.from_iterable(map(stored_fingerprints, layers)))
    hashes = table["sha256"].combine_chunks().dictionary_encode().indices.to_numpy()
    first = np.unique(hashes, return_index=True)[1][hashes]
    later, loud = np.flatnonzero(first != np.arange(len(first))), np.maximum(matches.loud, 1)
    equal = np.rec.fromarrays([first[later], later, 0 * later, loud[later]], dtype=MATCH)
    return Matches(np.concatenate([matches.pairs, equal]), loud)


def _without_shared_moments(pairs: np.ndarray, table: pa.Table) -> np.ndarray:
    """Two people who speak at once have the same audio in their turns, and neither is a copy."""
    first, second = (table.select(["recording", "start", "sha256"]).take(pairs[side]) for side in ("first", "second"))
    apart = second["start"].to_numpy() - first["start"].to_numpy()
    is_same_recording = first["recording"].to_numpy() == second["recording"].to_numpy()
    is_same_moment = np.abs(apart - pairs["shift"] * FRAME_SECONDS) < _SAME_MOMENT_SECONDS
    return pairs[~(is_same_recording & is_same_moment & (first["sha256"].to_numpy() != second["sha256"].to_numpy()))]
