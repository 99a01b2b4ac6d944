"""Word and character error rates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.lang.lexicon import fold_case
from sstream.lang.scripts import join_words, split_unspaced
from sstream.lang.text_settings import TextSettings
from sstream.models.layer_info import LayerInfo
from sstream.steps.spoken_words import SpokenWords


@dataclass(frozen=True)
class Score:
    """Error counts over the utterances that have a transcript. One that failed to decode counts as all deletions.

    In a script without spaces, each character counts as a word. `characters` includes the spaces between other words.
    """

    words: int
    substitutions: int
    deletions: int
    insertions: int
    utterances: int
    characters: int = 0
    character_errors: int = 0

    @property
    def wer(self) -> float:
        """The word error rate, in percent."""
        return 100 * (self.substitutions + self.deletions + self.insertions) / self.words

    @property
    def cer(self) -> float:
        """The character error rate, in percent."""
        return 100 * self.character_errors / self.characters

    def to_json(self) -> dict[str, float]:
        counts = {"words": self.words, "sub": self.substitutions, "del": self.deletions, "ins": self.insertions}
        return {"wer": round(self.wer, 2), "cer": round(self.cer, 2), **counts, "utterances": self.utterances}


def count_errors(
    reference: Sequence[str], hypothesis: Sequence[str], cased: Collection[str] = ()
) -> tuple[int, int, int]:
    """Count substitutions, deletions and insertions. Letter case matters only for the `cased` words."""
    return _edits(_scored_words(reference, cased), _scored_words(hypothesis, cased))


def score_words(reference: Sequence[str], hypothesis: Sequence[str], cased: Collection[str] = ()) -> Score:
    """Score one utterance by its words and by its characters."""
    return Score(*_counts(_scored_words(reference, cased), _scored_words(hypothesis, cased)))


def _counts(said: list[str], heard: list[str]) -> tuple[int, ...]:
    written = list(join_words(said))
    return len(said), *_edits(said, heard), 1, len(written), sum(_edits(written, list(join_words(heard))))


def utterance_errors(layer: Layer, text: TextSettings | None = None) -> np.ndarray:
    """Return a row of (words, substitutions, deletions, insertions) for each utterance that has a transcript.

    Both sides are normalised by `text`, or else by the layer's own settings.
    """
    rows = [(len(said), *_edits(said, heard)) for said, heard in _scored_pairs(layer, text)]
    return np.array(rows, np.int32).reshape(-1, 4)


def _scored_pairs(layer: Layer, text: TextSettings | None) -> Iterator[tuple[list[str], list[str]]]:
    reader, cased = SpokenWords(layer, text=text), set(LayerInfo.of(layer).cased_words)
    for shard in layer.corpus.shards:
        for said, row in reader.with_transcripts(shard):
            if said is not None:
                yield _scored_words(said, cased), _scored_words(row["words"] or [], cased)


def _scored_words(words: Sequence[str], cased: Collection[str]) -> list[str]:
    return [part for word in fold_case(words, cased) for part in split_unspaced(word)]


def _edits(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[int, int, int]:
    if not reference:
        return 0, 0, len(hypothesis)
    counts = kaldialign.edit_distance(reference, hypothesis)
    return counts["sub"], counts["del"], counts["ins"]


def words_with_digits(layer: Layer, text: TextSettings) -> int:
    """Count the scored words, on both sides, that still have digits after normalisation."""
    reader = SpokenWords(layer, text=text)
    pairs = (pair for shard in layer.corpus.shards for pair in reader.with_transcripts(shard))
    words = (word for said, row in pairs if said is not None for word in [*said, *(row["words"] or ())])
    return sum(not word.isalpha() and any(map(str.isdigit, word)) for word in words)


def score_layer(layer: Layer, text: TextSettings | None = None) -> Score:
    totals = np.zeros(7, np.int64)
    for said, heard in _scored_pairs(layer, text):
        totals += _counts(said, heard)
    if not totals[0]:
        raise InputError(f"{layer.corpus.location} has no transcripts to score against")
    return Score(*totals.tolist())
