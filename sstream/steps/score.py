"""Word error rate."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.lang.lexicon import fold_case
from sstream.lang.text_settings import TextSettings
from sstream.models.layer_info import LayerInfo
from sstream.steps.spoken_words import SpokenWords


@dataclass(frozen=True)
class Score:
    """Error counts over the utterances that have a transcript. One that failed to decode counts as all deletions."""

    words: int
    substitutions: int
    deletions: int
    insertions: int
    utterances: int

    @property
    def wer(self) -> float:
        """The word error rate, in percent."""
        return 100 * (self.substitutions + self.deletions + self.insertions) / self.words

    def to_json(self) -> dict[str, float]:
        counts = {"words": self.words, "sub": self.substitutions, "del": self.deletions, "ins": self.insertions}
        return {"wer": round(self.wer, 2), **counts, "utterances": self.utterances}


def count_errors(
    reference: Sequence[str], hypothesis: Sequence[str], cased: Collection[str] = ()
) -> tuple[int, int, int]:
    """Count substitutions, deletions and insertions. Letter case matters only for the `cased` words."""
    if not reference:
        return 0, 0, len(hypothesis)
    counts = kaldialign.edit_distance(fold_case(reference, cased), fold_case(hypothesis, cased))
    return counts["sub"], counts["del"], counts["ins"]


def utterance_errors(layer: Layer, text: TextSettings | None = None) -> np.ndarray:
    """Return a row of (words, substitutions, deletions, insertions) for each utterance that has a transcript.

    Both sides are normalised by `text`, or else by the layer's own settings.
    """
    counts, reader, cased = [], SpokenWords(layer, text=text), set(LayerInfo.of(layer).cased_words)
    for shard in layer.corpus.shards:
        pairs = reader.with_transcripts(shard)
        found = [(len(said), *count_errors(said, row["words"] or [], cased)) for said, row in pairs if said is not None]
        counts.append(np.array(found, np.int32).reshape(-1, 4))
    return np.concatenate(counts)


def words_with_digits(layer: Layer, text: TextSettings) -> int:
    """Count the scored words, on both sides, that still have digits after normalisation."""
    reader = SpokenWords(layer, text=text)
    pairs = (pair for shard in layer.corpus.shards for pair in reader.with_transcripts(shard))
    words = (word for said, row in pairs if said is not None for word in [*said, *(row["words"] or ())])
    return sum(not word.isalpha() and any(map(str.isdigit, word)) for word in words)


def score_layer(layer: Layer, text: TextSettings | None = None) -> Score:
    counts = utterance_errors(layer, text)
    if not counts[:, 0].any():
        raise InputError(f"{layer.corpus.location} has no transcripts to score against")
    words, substitutions, deletions, insertions = counts.sum(axis=0).tolist()
    return Score(words, substitutions, deletions, insertions, len(counts))
