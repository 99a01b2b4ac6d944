"""Word error rate."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.recipe.transcripts import shard_transcripts


@dataclass(frozen=True)
class Score:
    """Counts over the utterances that have a transcript. One that failed to decode counts as all deletions."""

    words: int
    substitutions: int
    deletions: int
    insertions: int
    utterances: int

    @property
    def wer(self) -> float:
        """In percent."""
        return 100 * (self.substitutions + self.deletions + self.insertions) / self.words

    def to_json(self) -> dict[str, float]:
        counts = {"words": self.words, "sub": self.substitutions, "del": self.deletions, "ins": self.insertions}
        return {"wer": round(self.wer, 2), **counts, "utterances": self.utterances}


def count_errors(
    reference: Sequence[str], hypothesis: Sequence[str], cased: Collection[str] = ()
) -> tuple[int, int, int]:
    """Substitutions, deletions and insertions. Letter case matters only for the `cased` words."""

    def fold(words: Sequence[str]) -> list[str]:
        return [word if word.casefold() in cased else word.casefold() for word in words]

    if not reference:
        return 0, 0, len(hypothesis)
    counts = kaldialign.edit_distance(fold(reference), fold(hypothesis))
    return counts["sub"], counts["del"], counts["ins"]


def score_layer(layer: Layer) -> Score:
    totals, cased = np.zeros(5, np.int64), set(layer.settings.get("cased_words", ()))
    for shard in layer.corpus.shards:
        pairs = zip(shard_transcripts(layer.corpus, shard), shard_transcripts(layer.corpus, shard, layer), strict=True)
        for reference, hypothesis in pairs:
            if reference is not None:
                totals += len(reference), *count_errors(reference, hypothesis or [], cased), 1
    if not totals[0]:
        raise InputError(f"{layer.corpus.location} has no transcripts to score against")
    return Score(*totals.tolist())
