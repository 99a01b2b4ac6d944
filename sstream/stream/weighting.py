"""Turn confidences into frame weights. Layers store confidences, and the stream derives weights as it reads."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.confidence.columns import UNITS, column, confidence_counts, sentence_means, warn_if_all_certain
from sstream.confidence.histogram import Threshold
from sstream.kernel import kernel
from sstream.layers.info import LayerInfo
from sstream.ragged import Ragged


@dataclass(frozen=True, kw_only=True)
class Weighting:
    """How much each word, sentence or frame of a layer counts in training.

    A unit has weight `confidence ** exponent` if it is selected, and else 0. It is selected if it is among the
    layer's `top_percent`, and its confidence reaches `threshold`. The weights of words are interpolated across silence.
    `confidence` names a column of the layer; by default it is the first that suits the unit.

    >>> Weighting(top_percent=70)                 # word selection
    >>> Weighting(unit="frame", exponent=2)       # frame weighting
    """

    unit: str = "word"
    confidence: str | None = None
    top_percent: float | None = None
    threshold: float = 0.0
    exponent: float = 0.0

    def __post_init__(self) -> None:
        if self.unit not in ("word", "sentence", "frame"):
            raise InputError(f"the unit of a weighting is word, sentence or frame, not {self.unit!r}")
        if not (0 <= (self.top_percent or 0) <= 100 and 0 <= self.threshold <= 1 and 0 <= self.exponent < math.inf):
            raise InputError("top_percent lies from 0 to 100, threshold from 0 to 1, and exponent from 0 up")


class ShardWeights(NamedTuple):
    """The weights of a shard's words, sentences or frames. For words, `spans` holds their start and end frames."""

    unit: str
    weights: Ragged
    spans: tuple[Ragged, Ragged] | None = None

    def frames(self, number: int, count: int) -> np.ndarray:
        """Return the weights of the `count` frames of one utterance."""
        if self.spans:
            return spread_over_frames(self.weights[number], self.spans[0][number], self.spans[1][number], count)
        return self.weights[number] if self.unit == "frame" else np.full(count, self.weights[number][0])

    def words(self, number: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the weights of one utterance's words. With frame weights, a word has the mean over its frames."""
        own = self.weights[number]
        if self.unit != "frame":
            return np.broadcast_to(own, len(starts))
        totals = np.append(0, np.cumsum(own, dtype=np.float64))
        return (totals[ends] - totals[starts]) / np.maximum(ends - starts, 1)


class LayerWeighting(NamedTuple):
    """A weighting fitted to one layer: the name of its confidence, and the threshold that gives its top percent."""

    weighting: Weighting
    confidence: str
    top: Threshold | None

    @classmethod
    def of(cls, weighting: Weighting, layer: Layer) -> LayerWeighting:
        suited = [name for name, level in LayerInfo.of(layer).confidences.items() if weighting.unit in UNITS[level]]
        name = weighting.confidence or next(iter(suited), None)
        if name is None or name not in suited:
            raise InputError(
                f"the layer {layer.location} has no {name + ' ' if name else ''}confidence for each {weighting.unit}. "
                f"It has: {', '.join(suited) or 'none'}"
            )
        warn_if_all_certain(layer, name, weighting.unit)
        if weighting.top_percent is None:
            return cls(weighting, name, None)
        counts = confidence_counts(layer, name, weighting.unit)
        return cls(weighting, name, Threshold.top(counts, weighting.top_percent / 100))

    @property
    def columns(self) -> list[str]:
        return [column(self.confidence), *(["word_starts", "word_ends"] if self.weighting.unit == "word" else [])]

    def weigh(self, table: pa.Table, ids: list[str]) -> ShardWeights:
        """Return the weights of the utterances `ids`. `table` must hold their `columns`."""
        weighting = self.weighting
        confidences, first = Ragged.of(table[column(self.confidence)]).parts
        if weighting.unit == "sentence":
            confidences, first = sentence_means(confidences, first), np.arange(len(first))
        selected = confidences >= weighting.threshold
        if self.top is not None:
            selected &= self.top.keeps(confidences, _lots(np.array([zlib.crc32(i.encode()) for i in ids]), first))
        weights = Ragged((selected * confidences**weighting.exponent).astype(np.float32), first)
        if weighting.unit != "word":
            return ShardWeights(weighting.unit, weights)
        return ShardWeights("word", weights, (Ragged.of(table["word_starts"]), Ragged.of(table["word_ends"])))


@kernel
def _lots(seeds: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Draw a tie-breaker in [0, 1) for each unit, by SplitMix64 from its utterance's seed and its position."""
    lots = np.empty(first[-1])
    for row in range(len(seeds)):
        for unit in range(first[row], first[row + 1]):
            x = np.uint64((seeds[row] << 30) + unit - first[row] + 1) * np.uint64(0x9E3779B97F4A7C15)
            x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
            x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
            lots[unit] = (x >> np.uint64(11)) / 2.0**53
    return lots


@kernel
def spread_over_frames(weights: np.ndarray, starts: np.ndarray, ends: np.ndarray, frames: int) -> np.ndarray:
    """Spread word weights over frames: linear across silences, and constant before the first and after the last."""
    spread, reached = np.zeros(frames, np.float32), 0
    for word in range(len(weights)):
        before, start = weights[max(word - 1, 0)], min(starts[word], frames)
        for frame in range(reached, start):
            spread[frame] = before + (weights[word] - before) * (frame - reached + 1) / (start - reached + 1)
        reached = frames if word == len(weights) - 1 else min(ends[word], frames)
        spread[start:reached] = weights[word]
    return spread
