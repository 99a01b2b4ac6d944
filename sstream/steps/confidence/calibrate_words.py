"""Calibrate the word confidences of any recogniser, from nothing but its words, their times and their confidences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np
import pyarrow as pa
from scipy.special import expit

from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.manifest import fingerprint
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import column, confidence_fields
from sstream.confidence.logistic import fit_logistic, logit
from sstream.lang.lexicon import fold_case
from sstream.layers.columns import WORD_COLUMNS
from sstream.layers.info import LayerInfo, WordsInfo
from sstream.layers.spoken_words import SpokenWords
from sstream.runner.job import Job
from sstream.status import Status

_LEVELS = {"calibrated_word": "word", "word": "word"}
_COLUMNS = "status", "words", "word_starts", "word_ends", "word_confidences"
_GAP = ""


def word_inputs(row: Row, frame_seconds: float) -> np.ndarray:
    """Return the inputs of a logistic regression for each word. Errors come in runs, so its neighbours count too."""
    odds, letters = logit(row["word_confidences"]), np.array([len(word) for word in row["words"]])
    padded = np.pad(odds, 1, "edge")
    seconds = np.maximum(np.subtract(row["word_ends"], row["word_starts"]), 1) * frame_seconds
    around = [padded[:-2], padded[2:], np.full(len(odds), odds.mean())]
    return np.column_stack([np.ones(len(odds)), odds, *around, np.log(letters), np.log(seconds)])


def judged_words(dev: Layer) -> Iterator[tuple[Row, np.ndarray]]:
    """Yield each usable row that has a transcript, with whether each of its written words is right."""
    reader, cased = SpokenWords(dev), set(LayerInfo.of(dev).cased_words)
    for shard in dev.corpus.shards:
        written = dev.read(shard, *_COLUMNS).table.to_pylist()
        for row, (said, spoken) in zip(written, reader.with_transcripts(shard), strict=True):
            if said is not None and row["status"] == Status.OK and row["words"]:
                pairs = kaldialign.align(fold_case(said, cased), fold_case(spoken["words"], cased), _GAP)
                wrong = [wanted != heard for wanted, heard in pairs if heard != _GAP]
                yield row, np.bincount(spoken["origins"], wrong, len(row["words"])) == 0


@dataclass(frozen=True)
class CalibrationJob(Job):
    source: Layer
    weights: np.ndarray

    schema = pa.schema(WORD_COLUMNS | confidence_fields(_LEVELS) | {"language": pa.string()})

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        table, frame_seconds = self.source.read(shard).table, WordsInfo.of(self.source).frame_seconds
        for row in (
            table.select([name for name in table.column_names if name in self.schema.names]).take(numbers).to_pylist()
        ):
            calibrated = (
                expit(word_inputs(row, frame_seconds) @ self.weights).tolist() if row["words"] else row["words"]
            )
            yield row | {column("calibrated_word"): calibrated}


def calibrate_words(place: Place, source: Layer, dev: Layer, cluster: Cluster) -> Layer:
    """Write the words of `source` with the confidence `calibrated_word`, fitted on the same model's layer `dev`."""
    info, judged = WordsInfo.of(source), list(judged_words(dev))
    if not judged:
        raise InputError(f"no utterance of {dev.corpus.location} has both a transcript and recognised words")
    inputs = np.concatenate([word_inputs(row, info.frame_seconds) for row, _ in judged])
    weights = fit_logistic(inputs, np.concatenate([right for _, right in judged]))
    kept = info.model_dump(include={"frame_seconds", "cased_words", "normalize", "language"})
    made_from = {"source": fingerprint(source.settings), "calibration": fingerprint(weights.round(5).tolist())}
    layer = WordsInfo.create(source.corpus, place, "words", confidences=_LEVELS, **kept, **made_from)
    return cluster.run(CalibrationJob(layer, source, weights), "Calibrating")
