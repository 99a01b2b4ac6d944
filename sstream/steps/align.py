"""Align a corpus to its transcripts, giving a layer of frame targets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import confidence_fields
from sstream.extraction.adapt import model_features
from sstream.hmm.align import hide_garbage, search_transcript, transcript_graph
from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import UNKNOWN
from sstream.lattice.codec import encode_lattice
from sstream.lattice.lattice import Scales
from sstream.lattice.paths import best_path
from sstream.lattice.word_lattice import word_lattice
from sstream.layers.columns import ALIGNMENT_COLUMNS
from sstream.layers.info import AlignmentInfo, LayerInfo
from sstream.layers.spoken_words import SpokenWords
from sstream.models.hybrid import HybridModel
from sstream.models.labels import start_labels
from sstream.models.model import Model
from sstream.recognisers.recogniser import with_status
from sstream.recognisers.scoring import Scoring, to_score
from sstream.runner.job import Job
from sstream.runner.phases import Prepared
from sstream.status import UNTRUSTED_WORDS, Status
from sstream.stream.feature_layer import ShardFeatures

_LATTICE_BEAM = 4.0


@dataclass(frozen=True)
class AlignJob(Scoring, Job):
    features: Layer
    transcripts: Layer | None

    @cached_property
    def _info(self) -> AlignmentInfo:
        return AlignmentInfo.of(self.layer)

    @cached_property
    def _reader(self) -> SpokenWords | None:
        model = self.model
        return SpokenWords(self.transcripts, model.lexicon.entries, model.text_settings) if self.transcripts else None

    @property
    def schema(self) -> pa.Schema:
        lattices = {"lattice": pa.binary()} if self._info.lattices else {}
        return pa.schema(ALIGNMENT_COLUMNS | confidence_fields(self._info.confidences) | lattices)

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Prepared]:
        features = ShardFeatures(self.features, shard)
        if self._reader is None:
            texts = (utterance.text for utterance in features.utterances)
            given: list[Row] = [
                {"words": None if text is None else self.model.transcript_words(text)} for text in texts
            ]
        else:
            given = self._reader.rows(shard)
        for number in numbers:
            status, own = features.status(number), given[number]
            if own.get("status") in UNTRUSTED_WORDS:
                yield with_status({"status": own["status"]}, status)
            elif own["words"] is None:
                yield with_status({"status": Status.NO_TEXT}, status)
            else:
                yield to_score(features, number, (own, status))

    def finish(self, loglikes: np.ndarray, context: tuple[Row, Status], /) -> Row:
        given, audio_status = context
        row, carried = self._align(given["words"], loglikes), confidence_fields(self._info.confidences)
        if carried and "words" in row:
            row |= {name: given[name] for name in carried}
        elif carried and "alignment" in row:  # The confidences need word times, and there are none.
            row = {"status": Status.UNALIGNED}
        return with_status(row, audio_status)

    def _align(self, words: list[str], loglikes: np.ndarray) -> Row:
        hmm, lexicon = self.model.hmm, self.model.lexicon
        loglikes = hide_garbage(loglikes, hmm) if self.model.has(HybridModel.weights) else loglikes
        scales, with_lattices = self._info.scales, self._info.lattices
        graph, beam = transcript_graph(words, lexicon, hmm), _LATTICE_BEAM if with_lattices else 0
        if (paths := search_transcript(graph, loglikes, scales.acoustic, beam)) is None:
            return {"status": Status.UNALIGNED}
        spelled = [lexicon.find(word) or UNKNOWN for word in words]
        row = alignment_row(best_path(paths, scales).labels, spelled, hmm)
        if with_lattices:
            lattice, _ = word_lattice(paths, hmm.boundaries, scales, _LATTICE_BEAM, by_phones=True)
            row["lattice"] = encode_lattice(lattice)
        return row


def alignment_row(labels: np.ndarray, words: list[str], hmm: Hmm) -> Row:
    """Return the row for an alignment. It has words and their times only if the alignment has that many words."""
    starts_word = hmm.boundaries.starts_word[labels]
    edges = np.append(np.flatnonzero(starts_word | hmm.boundaries.starts_silence[labels]), len(labels)).astype(np.int32)
    is_word, row = starts_word[edges[:-1]], {"status": Status.OK, "alignment": labels}
    if is_word.sum() != len(words):
        return row
    return row | {"words": words, "word_starts": edges[:-1][is_word], "word_ends": edges[1:][is_word]}


def align_corpus(
    place: Place,
    model: HybridModel,
    corpus: Corpus,
    cluster: Cluster,
    features: Layer | None = None,
    transcripts: Layer | None = None,
    lattices: bool = False,
    title: str = "Aligning",
) -> Layer:
    """Write a layer that aligns the words of the layer `transcripts`, or else the corpus's own transcripts.

    Word confidences in `transcripts` are kept. With `lattices`, other pronunciations and silences that fit nearly as
    well are stored too.
    """
    model.require(Model.lexicon, HybridModel.weights)
    levels = LayerInfo.of(transcripts).confidences if transcripts else {}
    settings: dict[str, Any] = {
        "lattices": lattices or model.hmm.topology.aligns_to_lattices,
        "scales": Scales(model.hmm.topology.acoustic_scale),
        "transcripts": transcripts and fingerprint(transcripts.settings),
        "confidences": {name: level for name, level in levels.items() if level == "word"},
    }
    layer = start_labels(model, corpus, place, "aligned", **settings)
    features = features or model_features(layer.location / "speakers", model, corpus, cluster, False, not transcripts)
    return cluster.run(AlignJob(layer, model, features, transcripts), title)
