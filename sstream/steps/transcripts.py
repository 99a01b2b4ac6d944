"""The words said in each utterance: the corpus's own, or others that are kept apart from it in a layer."""

from __future__ import annotations

import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place

_SCHEMA = pa.schema({"id": pa.string(), "words": pa.list_(pa.string())})


def shard_transcripts(corpus: Corpus, shard: Shard, layer: Layer | None = None) -> list[list[str] | None]:
    """Return each utterance's words from `layer`, or else from the corpus. An utterance without any has None."""
    if layer is not None:
        return list(layer.read(shard, "words").table["words"].to_pylist())
    return [None if utterance.text is None else utterance.text.split() for utterance in corpus.utterances(shard)]


def store_transcripts(place: Place, corpus: Corpus, transcripts: dict[str, list[str]]) -> Layer:
    layer = Layer.create(corpus, place, "transcripts", {"text": fingerprint(transcripts)})
    for shard in corpus.shards:
        if layer.find_commit(shard) is None:
            rows = [{"id": u.id, "words": transcripts.get(u.id)} for u in corpus.utterances(shard)]
            layer.write(shard, _SCHEMA, rows, {})
    return layer
