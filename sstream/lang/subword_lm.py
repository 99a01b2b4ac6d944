"""An n-gram over subwords, with the unit size and the order that predict held-out text best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from sstream.lang import kneser_ney
from sstream.lang.alphabet import Alphabet
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngram import SPECIAL_WORDS, NgramModel, build_model
from sstream.lang.sentences import Text
from sstream.lang.subwords import WORD_START, Subwords
from sstream.lang.trigram import min_count_for
from sstream.ragged import offsets, ranges

_MERGES = (30, 100, 300, 1000, 3000, 10_000, 30_000)
_ORDERS = (2, 3, 4, 5, 6)
_WORTH_A_LARGER_GRAPH = 0.995  # A higher order must lower the cost to this share.
_WORTH_LONGER_PIECES = 1.005  # Longer pieces make the search faster, so they may cost a little more.
_MAX_HELD_OUT_SENTENCES = 1000


class SubwordLm(NamedTuple):
    """`lexicon` has the pieces, `lm` is an n-gram of this `order` over them, and `cost` is the held-out text's."""

    lexicon: Lexicon
    lm: NgramModel
    order: int
    cost: float


def train_subword_lm(
    text: Text, alphabet: Alphabet, held_out: Sequence[list[str]], merges: int | None = None, order: int | None = None
) -> SubwordLm:
    """Try ever longer pieces and higher orders until `held_out` stops gaining, unless `merges` or `order` is given."""
    best, lowest = None, math.inf
    for size in _MERGES if merges is None else [merges]:
        lexicon = _piece_lexicon(text, Subwords.train(text.counts(), size, alphabet))
        found = _best_order(in_pieces(text, lexicon), lexicon, held_out, _ORDERS if order is None else [order])
        if found.cost > lowest * _WORTH_LONGER_PIECES or (best and best.lexicon.entries == lexicon.entries):
            break
        best, lowest = found, min(lowest, found.cost)
    assert best is not None
    return best


def in_pieces(text: Text, lexicon: Lexicon) -> Text:
    """Rewrite a text in the subwords of `lexicon`."""
    pieces = [*SPECIAL_WORDS, *lexicon.entries]
    number_of = {piece: number for number, piece in enumerate(pieces)}
    split = [[word] if word in SPECIAL_WORDS else lexicon.pieces([word]) for word in text.words]
    flat = np.array([number_of[piece] for piece in chain.from_iterable(split)], np.int32)
    lengths = np.array(list(map(len, split)))
    return Text(pieces, flat[ranges(offsets(lengths)[text.ids], lengths[text.ids])])


def _piece_lexicon(text: Text, subwords: Subwords) -> Lexicon:
    """Return the pieces of the text's words, and each single character both at a word's start and inside it."""
    pieces = {piece for word in text.words for piece in subwords.split(word)}
    pieces |= {mark + character for character in set("".join(pieces)) for mark in ("", WORD_START)}
    spellings = {piece: subwords.alphabet.spell(piece) for piece in sorted(pieces)}
    return Lexicon({piece: (Pronunciation(phones),) for piece, phones in spellings.items() if phones}, subwords)


def _best_order(text: Text, lexicon: Lexicon, held_out: Sequence[list[str]], orders: Sequence[int]) -> SubwordLm:
    number_of = {piece: number for number, piece in enumerate(text.words)}
    sentences = [[number_of[piece] for piece in lexicon.pieces(words)] for words in held_out[:_MAX_HELD_OUT_SENTENCES]]
    best = None
    for order in orders:
        lm = build_model(text.words, kneser_ney.estimate(text.ids, len(text.words), order, min_count_for(text)))
        cost = sum(map(lm.sentence_cost, sentences))
        if best and cost >= best.cost * _WORTH_A_LARGER_GRAPH:
            break
        best = SubwordLm(lexicon, lm, order, cost)
    assert best is not None
    return best


def train_piece_lm(text: Text, lexicon: Lexicon, order: int) -> NgramModel:
    """Train an n-gram of a text of words over the subwords that `lexicon` has already."""
    return _best_order(in_pieces(text, lexicon), lexicon, [], [order]).lm
