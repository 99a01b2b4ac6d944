"""Word and character error rates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.lang.choices import Choice, Item, OptionalWord, first_reading
from sstream.lang.edits import Alignment, align
from sstream.lang.lexicon import UNKNOWN, fold_case
from sstream.lang.scripts import join_words, split_unspaced
from sstream.lang.text_settings import TextSettings
from sstream.layers.info import LayerInfo
from sstream.layers.spoken_words import SpokenWords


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
        return 100 * self.character_errors / max(self.characters, 1)

    def to_json(self) -> dict[str, float]:
        counts = {"words": self.words, "sub": self.substitutions, "del": self.deletions, "ins": self.insertions}
        return {"wer": round(self.wer, 2), "cer": round(self.cer, 2), **counts, "utterances": self.utterances}


def count_errors(
    reference: Sequence[Item], hypothesis: Sequence[Item], cased: Collection[str] = ()
) -> tuple[int, int, int]:
    """Count substitutions, deletions and insertions. Letter case matters only for the `cased` words."""
    return _align(reference, hypothesis, cased).errors


def score_words(reference: Sequence[Item], hypothesis: Sequence[Item], cased: Collection[str] = ()) -> Score:
    """Score one utterance by its words and by its characters."""
    return Score(*_counts(_align(reference, hypothesis, cased)))


def score_layer(layer: Layer, text: TextSettings | None = None) -> Score:
    totals = np.zeros(7, np.int64)
    for alignment in _alignments(layer, text):
        totals += _counts(alignment)
    score = Score(*totals.tolist())
    if not score.utterances:
        raise InputError(f"{layer.corpus.location} has no transcripts to score against")
    if not score.words:
        raise InputError(
            f"the transcripts of {layer.corpus.location} have no words, so there is no error rate. "
            f"The layer has {score.insertions:,} words in these utterances, which are all insertions"
        )
    return score


def score_against(layer: Layer, reference: Layer) -> Score:
    """Score a layer with the words of another layer of the same corpus in place of transcripts."""
    totals, readers = np.zeros(7, np.int64), [SpokenWords(each) for each in (reference, layer)]
    for shard in layer.corpus.shards:
        for said, heard in zip(*(reader.rows(shard) for reader in readers), strict=True):
            totals += _counts(_align(said["words"] or [], heard["words"] or [], ()))
    if not (score := Score(*totals.tolist())).words:
        raise InputError(f"no word was recognised in {reference.corpus.location}")
    return score


def utterance_errors(layer: Layer, text: TextSettings | None = None) -> np.ndarray:
    """Return a row of (words, substitutions, deletions, insertions) for each utterance that has a transcript.

    Both sides are normalised by `text`, or else by the layer's own settings.
    """
    rows = [(_reference_words(alignment), *alignment.errors) for alignment in _alignments(layer, text)]
    return np.array(rows, np.int32).reshape(-1, 4)


def words_with_digits(layer: Layer, text: TextSettings) -> int:
    """Count the scored words, on both sides, that still have digits after normalisation."""
    words = (word for said, heard in _pairs(layer, text) for word in first_reading([*said, *heard]))
    return sum(not word.isalpha() and any(map(str.isdigit, word)) for word in words)


def _pairs(layer: Layer, text: TextSettings | None) -> Iterator[tuple[Sequence[Item], Sequence[Item]]]:
    reader = SpokenWords(layer, text=text)
    for shard in layer.corpus.shards:
        yield from ((said, heard) for said, heard in reader.scored_pairs(shard) if said is not None)


def _alignments(layer: Layer, text: TextSettings | None) -> Iterator[Alignment]:
    cased = set(LayerInfo.of(layer).cased_words)
    return (_align(said, heard, cased) for said, heard in _pairs(layer, text))


def _align(reference: Sequence[Item], hypothesis: Sequence[Item], cased: Collection[str]) -> Alignment:
    return align(_scored_items(reference, cased), _scored_items(hypothesis, cased))


def _scored_items(items: Sequence[Item], cased: Collection[str]) -> list[Item]:
    """Fold the case of each word, and split a word of a script without spaces into characters."""
    scored: list[Item] = []
    for kind, run in groupby(items, type):
        same_kind: list[Any] = list(run)
        if kind is Choice:
            for choice in same_kind:
                scored.append(
                    choice._replace(alternatives=[_scored_items(each, cased) for each in choice.alternatives])
                )
        elif kind is OptionalWord:
            scored += map(OptionalWord, _scored_words([each.word for each in same_kind], cased))
        else:
            scored += _scored_words(same_kind, cased)
    return scored


def _scored_words(words: Sequence[str], cased: Collection[str]) -> list[str]:
    return [part for word in fold_case(words, cased) for part in split_unspaced(word)]


def _reference_words(alignment: Alignment) -> int:
    """As in sclite, an optional word counts even where it is left out. `<unk>` is no word."""
    return len(alignment.reference) + alignment.omitted - alignment.reference.count(UNKNOWN)


def _counts(alignment: Alignment) -> tuple[int, ...]:
    said, heard = join_words(alignment.reference), join_words(alignment.hypothesis)
    return _reference_words(alignment), *alignment.errors, 1, len(said), Levenshtein.distance(said, heard)
