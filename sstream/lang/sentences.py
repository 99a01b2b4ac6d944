"""Running text as word ids, for training language models."""

from __future__ import annotations

import os
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from shard_tools.text import read_lines, split_words
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, START_ID, UNKNOWN_ID
from sstream.lang.text_settings import TextSettings
from sstream.progress import note

MAX_WORDS = 200_000_000

_PROBED_LINES = 200
_ID = re.compile(r"\d(?!\d*(st|nd|rd|th|s)$)|\w_\w|\w-\w+-\w")


class Text(NamedTuple):
    """A vocabulary that starts with `SPECIAL_WORDS`, and the text as `ids`, each sentence between <s> and </s>."""

    words: list[str]
    ids: np.ndarray

    def counts(self) -> dict[str, int]:
        """Return how often each word occurs, apart from the special ones."""
        counts = np.bincount(self.ids, minlength=len(self.words)).tolist()
        return dict(list(zip(self.words, counts, strict=True))[len(SPECIAL_WORDS) :])


def read_sentences(
    paths: Iterable[str | os.PathLike[str]], encoding: str | None, text: TextSettings, lexicon: Lexicon | None
) -> Iterator[list[str]]:
    """Yield the normalised words of each line that has any. They keep their letter case, or take the lexicon's."""
    normalize = text.normalizer(lexicon.entries if lexicon else (), keep_case=True)
    return filter(None, (normalize(words) for path in paths for words in _words_of_lines(path, encoding)))


def _words_of_lines(path: str | os.PathLike[str], encoding: str | None) -> Iterator[list[str]]:
    """Yield the words of each line, without the utterance id that Kaldi puts first, or Sphinx and sclite last."""
    lines = (split_words(line.text) for line in read_lines(path, encoding))
    first = list(islice(lines, _PROBED_LINES))
    kept = slice(None)
    if any(len(words) > 1 for words in first):
        if _are_ids([words[0] for words in first]):
            kept = slice(1, None)
        elif all(words[-1][0] + words[-1][-1] == "()" for words in first) and _are_ids([words[-1] for words in first]):
            kept = slice(-1)
    if kept != slice(None):
        note(f"The lines of {path} have utterance ids, which are not taken as words")
    return (words[kept] for words in chain(first, lines))


def _are_ids(words: list[str]) -> bool:
    """Return whether nearly all the words look like ids, and differ. A few lines may start with numbers by chance."""
    ids = {word for word in words if _ID.search(word) and (len(words) > 2 or not word.isdecimal())}
    return len(ids) >= 0.9 * len(words)


def number_words(
    sentences: Iterable[list[str]], lexicon: Lexicon | None = None, max_vocabulary: int | None = None
) -> Text:
    """Convert sentences to word ids. Words outside the vocabulary become `<unk>`.

    The vocabulary is the lexicon's. Without a lexicon, it is the text's `max_vocabulary` commonest words, each in its
    commonest letter case.
    """
    seen = {word: number for number, word in enumerate(SPECIAL_WORDS)}
    raw = array("i")
    for sentence in sentences:
        ids = [seen.setdefault(word, len(seen)) for word in sentence]
        raw.extend([START_ID, *(number for number in ids if number > END_ID), END_ID])
        if len(raw) > MAX_WORDS:
            raise InputError(f"the text is past the limit of {MAX_WORDS:,} words, since it is counted in memory")
    if len(seen) == len(SPECIAL_WORDS):
        raise InputError("the text has no words")
    spellings, counts = list(seen), np.bincount(raw, minlength=len(seen))
    if lexicon is None:
        commonest = {spellings[n].casefold(): spellings[n] for n in np.argsort(counts, kind="stable")}
        canonical = [commonest[word.casefold()] for word in spellings]
        totals = dict.fromkeys(canonical, 0)
        for word, count in zip(canonical, counts, strict=True):
            totals[word] += count
        ranked = sorted(totals, key=lambda word: (-totals[word], word))
        vocabulary = sorted([word for word in ranked if word.lower() not in SPECIAL_WORDS][:max_vocabulary])
    else:
        canonical = [lexicon.spellings.find(word) or "" for word in spellings]
        vocabulary = list(lexicon.entries)
    words = [*SPECIAL_WORDS, *vocabulary]
    number_of = {word: number for number, word in enumerate(words)}
    renumbered = np.array([number_of.get(word, UNKNOWN_ID) for word in canonical], np.int32)
    renumbered[: len(SPECIAL_WORDS)] = range(len(SPECIAL_WORDS))
    return Text(words, renumbered[np.asarray(raw)])
