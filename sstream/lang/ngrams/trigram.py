"""The language model that is trained when a user gives text and no ARPA file."""

from collections.abc import Iterable

import numpy as np

from shard_tools.errors import InputError
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END_ID, NgramModel, build_model
from sstream.lang.sentences import Text, number_words
from sstream.progress import note

MAX_VOCABULARY = 100_000
_WORDS_PER_COUNT = 1_000_000


def refuse_lm_with_text(lm: object, lm_text: object) -> None:
    if lm is not None and lm_text:
        raise InputError("--lm-text is for training a language model, so it cannot go with --lm")


def min_count_for(text: Text) -> int:
    """The more text there is, the more often an n-gram must occur, which keeps the graph small."""
    return 1 + len(text.ids) // _WORDS_PER_COUNT


def train_trigram(sentences: Iterable[list[str]], lexicon: Lexicon | None) -> NgramModel:
    """The vocabulary is the lexicon's, or else the commonest words of the text."""
    words, ids = text = number_words(sentences, lexicon, MAX_VOCABULARY)
    note(f"No --lm is given, so a language model is trained on {np.count_nonzero(ids > END_ID):,} words of text")
    return build_model(words, kneser_ney.estimate(ids, len(words), 3, min_count_for(text)))
