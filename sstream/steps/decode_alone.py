"""Decode each utterance of a corpus as `transcribe` decodes a file: alone, with nothing known of its speaker."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from shard_tools.corpus import Corpus, Shard, ShardAudio
from shard_tools.layer import Layer, Row
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.models.model import Model
from sstream.recognisers import recogniser_for
from sstream.steps.decode import DecodeJob


@dataclass(frozen=True)
class _AloneJob(DecodeJob):
    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        corpus = self.layer.corpus
        audio = ShardAudio(corpus, shard, corpus.utterances(shard))
        with tempfile.TemporaryDirectory(prefix="sstream-") as folder:
            file = Path(folder, "utterance")
            for number in numbers:
                file.write_bytes(audio[number])
                yield from self._recogniser.transcribe([file])


def decode_alone(place: Place, model: Model, corpus: Corpus, cluster: Cluster, title: str = "Decoding") -> Layer:
    return cluster.run(_AloneJob(recogniser_for(model).start_layer(corpus, place), model, None), title)
