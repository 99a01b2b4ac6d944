"""Widen a lexicon and its language models by the words of a text, such as the one that they were made from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sstream.lang.lexicon import Lexicon, Spellings, letter_case_of
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.favoured_phrases import favour_phrases
from sstream.lang.ngrams.model import SPECIAL_WORDS, UNKNOWN_ID, NgramModel
from sstream.lang.ngrams.trigram import MAX_VOCABULARY
from sstream.lang.sentences import number_words
from sstream.progress import note
from sstream.steps.vocabulary.new_words import TERM_PROBABILITY, with_pronunciations


@dataclass(frozen=True)
class TextWords:
    """The words of a text that can be pronounced, with their probabilities, and a lexicon that has them all."""

    unigrams: dict[str, float]
    lexicon: Lexicon | None

    @classmethod
    def of(cls, sentences: Iterable[list[str]], lexicon: Lexicon | None, lm: NgramModel | None) -> TextWords:
        """The words take the letter case of the lexicon, or without one of the language model."""
        known = list(lexicon.entries if lexicon else lm.words[len(SPECIAL_WORDS) :] if lm else ())
        spellings, in_case = Spellings(known), letter_case_of(known)
        unigrams = {spellings.find(word) or in_case(word): share for word, share in _unigrams(sentences).items()}
        if lexicon is not None:
            lexicon = with_pronunciations(lexicon, unigrams)
            unigrams = {word: share for word, share in unigrams.items() if word in lexicon.entries}
        note(f"The text adds {len(unigrams.keys() - known):,} words to the {'lexicon' if lexicon else 'vocabulary'}")
        return cls(unigrams, lexicon)

    def added_to(self, lm: NgramModel) -> NgramModel:
        """Give the model a unigram for each word that it lacks.

        The words of a short text would seem very common, so none gets more than a term of a word list does.
        """
        ids = lm.ids(list(self.unigrams))
        missing: dict[tuple[str, ...], float] = {
            (word,): min(share, TERM_PROBABILITY)
            for (word, share), number in zip(self.unigrams.items(), ids, strict=True)
            if number == UNKNOWN_ID
        }
        return favour_phrases(lm, missing) if missing else lm


def with_words_of_texts(lexicon: Lexicon, words: Iterable[str], sentences: Iterable[list[str]]) -> Lexicon:
    """Add `words`, and the commonest words of `sentences`, in the lexicon's letter case."""
    counts, in_case = Counter(chain.from_iterable(sentences)), letter_case_of(lexicon.entries)
    wanted = chain(words, (word for word, _ in counts.most_common(MAX_VOCABULARY)))
    known = {word.casefold() for word in lexicon.entries}
    missing = {word.casefold(): in_case(word) for word in wanted if word.casefold() not in known}
    wider = with_pronunciations(lexicon, missing.values())
    if added := len(wider.entries) - len(lexicon.entries):
        note(f"{added:,} words of the transcripts, the text or the language model are added to the lexicon")
    return wider


def _unigrams(sentences: Iterable[list[str]]) -> dict[str, float]:
    """Return the probability of each word where a Kneser-Ney model of the text backs off."""
    words, ids = number_words(sentences, None, MAX_VOCABULARY)
    probabilities = np.exp(kneser_ney.estimate(ids, len(words), 2)[0].logprob).tolist()
    return dict(list(zip(words, probabilities, strict=True))[len(SPECIAL_WORDS) :])
