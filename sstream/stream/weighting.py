"""Confidences to frame weights. Layers store the former, and the stream derives the latter as it reads."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from shard_tools.layer import Layer, LayerShard
from sstream.confidence.histogram import Threshold, merge_counts


@dataclass(frozen=True)
class Weighting:
    """Word selection: the frames of the words that pass a corpus-wide threshold have weight 1, the others 0."""

    threshold: Threshold
    confidence: str = "sound"

    @classmethod
    def top_words(cls, layer: Layer, share: float, confidence: str = "sound") -> Weighting:
        return cls(Threshold.top(confidence_counts(layer, confidence), share), confidence)

    @property
    def columns(self) -> tuple[str, ...]:
        return "id", "word_starts", "word_ends", f"{self.confidence}_confidences"

    def word_weights(self, utterance_id: str, confidences: np.ndarray) -> np.ndarray:
        lots = np.random.RandomState(zlib.crc32(utterance_id.encode())).random_sample(len(confidences))
        return self.threshold.keeps(confidences, lots).astype(np.float32)

    def frame_weights(self, rows: LayerShard, number: int, frames: int) -> np.ndarray:
        weights = self.word_weights(rows.value("id", number), rows.array(f"{self.confidence}_confidences", number))
        return spread_over_frames(weights, rows.array("word_starts", number), rows.array("word_ends", number), frames)


def confidence_counts(layer: Layer, confidence: str = "sound") -> np.ndarray:
    return merge_counts(summary[f"{confidence}_confidences"] for summary in layer.summaries())


def spread_over_frames(weights: np.ndarray, starts: np.ndarray, ends: np.ndarray, frames: int) -> np.ndarray:
    """Each word's weight on its frames, linear across silences, and level before the first and after the last."""
    if not len(weights):
        return np.zeros(frames, np.float32)
    edges = np.column_stack([starts, ends - 1]).ravel()
    return np.interp(np.arange(frames), edges, np.repeat(weights, 2)).astype(np.float32)
