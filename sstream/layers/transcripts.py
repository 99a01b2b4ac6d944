"""The words said in each utterance: the corpus's own, or others that are kept apart from it in a layer."""

from __future__ import annotations

import pyarrow as pa

from shard_tools.corpus import Corpus, Shard, Utterance
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.features.settings import FRAME_SECONDS
from sstream.layers.columns import WORD_COLUMNS
from sstream.layers.info import WordsInfo, summarize_rows
from sstream.status import Status


def shard_transcripts(corpus: Corpus, shard: Shard, layer: Layer | None = None) -> list[list[str] | None]:
    """Return each utterance's words from `layer`, or else from the corpus. An utterance without any has None."""
    if layer is not None:
        return list(layer.read(shard, "words").table["words"].to_pylist())
    return [None if utterance.text is None else utterance.text.split() for utterance in corpus.utterances(shard)]


def store_transcripts(place: Place, corpus: Corpus, transcripts: dict[str, list[str]] | None = None) -> Layer:
    """Write a layer of `transcripts` by id, or else of the corpus's own. Each word spans its whole utterance."""
    layer = WordsInfo.create(corpus, place, "words", frame_seconds=FRAME_SECONDS, text=fingerprint(transcripts))
    for shard in corpus.shards:
        if layer.find_commit(shard) is None:
            utterances = corpus.utterances(shard)
            said = (
                shard_transcripts(corpus, shard) if transcripts is None else [transcripts.get(u.id) for u in utterances]
            )
            rows = [_row(utterance, words) for utterance, words in zip(utterances, said, strict=True)]
            layer.write(shard, pa.schema(WORD_COLUMNS), rows, summarize_rows(layer, rows))
    return layer


def _row(utterance: Utterance, words: list[str] | None) -> Row:
    if words is None:
        return {"id": utterance.id, "status": Status.NO_TEXT}
    times = {"word_starts": [0] * len(words), "word_ends": [round(utterance.seconds / FRAME_SECONDS)] * len(words)}
    return {"id": utterance.id, "status": Status.OK, "words": words, **times}
