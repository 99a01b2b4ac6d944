"""The language model of an open vocabulary: an n-gram of words, which backs off to spelling an unknown word.

    p(w | h) = p_words(w | h)                       for a word of the text
             = p_words(<unk> | h) p_spelling(w)     for any other

The spelling model is an n-gram over subwords that counts each distinct word once, since new words look like rare ones.
Both are stored as one back-off model. Its unigrams hold two distributions: one of whole words and first pieces, and
one of the pieces that continue a word. The lexicon transducer allows only one of the two at any point.

A plain n-gram over subwords predicts text nearly as well, but recognises it worse: it makes near misses of common words
too likely.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from sstream.lang.alphabet import Alphabet
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, UNKNOWN_ID, NgramModel, Ngrams, advance, build_model
from sstream.lang.ngrams.trigram import MAX_VOCABULARY, min_count_for
from sstream.lang.sentences import Text
from sstream.lang.subwords import WORD_EDGE, Subwords, whole_word
from sstream.ragged import offsets, ranges

_MERGES = (0, 30, 100, 300, 1000, 3000)
_WORD_ORDER, _USUAL_SPELLING_ORDER = 3, 5
_ORDERS = (2, 3, 4, 5, 6)
_WORTH_A_LARGER_GRAPH = 0.998  # A higher order must lower the cost to this share.
_WORTH_LONGER_PIECES = 1.002  # Longer pieces make the search faster, so they may cost a little more.
_MAX_HELD_OUT_SENTENCES = 1000
_PIECES_PER_COUNT = 100_000


class SubwordLm(NamedTuple):
    """`lexicon` has the words and the pieces. `order` is the spelling model's, and `cost` is the held-out text's."""

    lexicon: Lexicon
    lm: NgramModel
    order: int
    cost: float


def train_subword_lm(
    text: Text, alphabet: Alphabet, held_out: Sequence[list[str]], merges: int | None = None, order: int | None = None
) -> SubwordLm:
    """Try ever longer pieces and higher orders until `held_out` stops gaining, unless `merges` or `order` is given."""
    best, lowest, words = None, math.inf, commonest_words(text)
    for size in _MERGES if merges is None else [merges]:
        subwords = Subwords.train(words, size, alphabet)
        lexicon = Lexicon({}, subwords).with_pieces([*subwords.inventory(words), *map(whole_word, words)])
        found = _best_order(text, lexicon, held_out, _ORDERS if order is None else [order])
        if found.cost > lowest * _WORTH_LONGER_PIECES or (best and best.lexicon.entries == lexicon.entries):
            break
        best, lowest = found, min(lowest, found.cost)
    assert best is not None
    return best


def with_words_of(text: Text, lexicon: Lexicon, order: int) -> tuple[Lexicon, NgramModel]:
    """Add the words of a text to an open vocabulary, and train the language model on it. The pieces stay."""
    lexicon = lexicon.with_pieces(map(whole_word, commonest_words(text)))
    return lexicon, _best_order(text, lexicon, [], [order]).lm


def commonest_words(text: Text) -> list[str]:
    counts = text.counts()
    return sorted(counts, key=lambda word: -counts[word])[:MAX_VOCABULARY]


def open_ngrams(text: Text, lexicon: Lexicon, order: int, min_count: int) -> list[Ngrams]:
    """Estimate the model over `SPECIAL_WORDS` and the lexicon's entries. `order` and `min_count` are for the words."""
    words = _word_ngrams(text, lexicon, order, min_count)
    return _joined(words, _spellings(text, lexicon), lexicon, _USUAL_SPELLING_ORDER)


def in_pieces(text: Text, lexicon: Lexicon) -> Text:
    """Rewrite a text in the entries of `lexicon`. Words that occur once are spelled out, to stand for unknown ones."""
    number_of, counts = _numbers(lexicon), text.counts()
    split = [[word] for word in SPECIAL_WORDS]
    split += [lexicon.spelled(word) if count == 1 else lexicon.pieces([word]) for word, count in counts.items()]
    flat = np.array([number_of[piece] for piece in chain.from_iterable(split)], np.int32)
    lengths = np.array(list(map(len, split)))
    return Text(list(number_of), flat[ranges(offsets(lengths)[text.ids], lengths[text.ids])])


def _best_order(text: Text, lexicon: Lexicon, held_out: Sequence[list[str]], orders: Sequence[int]) -> SubwordLm:
    words = _word_ngrams(text, lexicon, _WORD_ORDER, min_count_for(text))
    number_of, spellings = _numbers(lexicon), _spellings(text, lexicon)
    sentences = [[number_of[piece] for piece in lexicon.pieces(each)] for each in held_out[:_MAX_HELD_OUT_SENTENCES]]
    best = None
    for order in orders:
        lm = build_model(list(number_of), _joined(words, spellings, lexicon, order))
        cost = sum(map(lm.sentence_cost, sentences))
        if best and cost >= best.cost * _WORTH_A_LARGER_GRAPH:
            break
        best = SubwordLm(lexicon, lm, order, cost)
    assert best is not None
    return best


def _numbers(lexicon: Lexicon) -> dict[str, int]:
    return {piece: number for number, piece in enumerate([*SPECIAL_WORDS, *lexicon.entries])}


def _word_ngrams(text: Text, lexicon: Lexicon, order: int, min_count: int) -> list[Ngrams]:
    """`<unk>` gets all that the discounts free at the lowest order, which is about the share of new words."""
    number_of = _numbers(lexicon)
    whole = [number_of.get(word if word in SPECIAL_WORDS else whole_word(word), UNKNOWN_ID) for word in text.words]
    only_unknown = np.arange(len(number_of)) == UNKNOWN_ID
    return kneser_ney.estimate(np.array(whole)[text.ids], len(number_of), order, min_count, only_unknown)


def _spellings(text: Text, lexicon: Lexicon) -> np.ndarray:
    """Return the pieces of each distinct word, followed by </s>."""
    number_of = _numbers(lexicon)
    spelled = ([number_of[piece] for piece in lexicon.spelled(word)] for word in commonest_words(text))
    return np.array([number for pieces in spelled if UNKNOWN_ID not in pieces for number in (*pieces, END_ID)], int)


def _joined(words: list[Ngrams], spellings: np.ndarray, lexicon: Lexicon, order: int) -> list[Ngrams]:
    """Join the n-grams of words with a spelling model of this order, which takes the place of `<unk>`."""
    number_of = _numbers(lexicon)
    spelling = _spelling_ngrams(spellings, lexicon, order)
    is_first = np.array([piece[0] == WORD_EDGE for piece in number_of])
    spelling[0].logprob[is_first] += words[0].logprob[UNKNOWN_ID]
    unigrams = words[0]._replace(
        logprob=np.logaddexp(words[0].logprob, spelling[0].logprob), backoff=words[0].backoff + spelling[0].backoff
    )
    # A word of the lexicon that this text lacks is as likely as its spelling.
    speller, names = build_model(list(number_of), spelling).automaton, list(number_of)
    for number in np.flatnonzero(is_first & np.isinf(unigrams.logprob)):
        state = unigrams.logprob[number] = 0
        for piece in lexicon.spelled(names[number].strip(WORD_EDGE)):
            state, cost = advance(speller, state, number_of[piece])
            unigrams.logprob[number] -= min(cost, -words[0].logprob[UNKNOWN_ID] + math.log(len(names)) * order)
    longer = ([table for table in pair if table] for pair in zip_longest(words[1:], spelling[1:]))
    return [unigrams, *(Ngrams(*map(np.concatenate, zip(*tables, strict=True))) for tables in longer)]


def _spelling_ngrams(spellings: np.ndarray, lexicon: Lexicon, order: int) -> list[Ngrams]:
    """A word's first piece plays the part of <s>, and its last piece that of </s>."""
    names = [*SPECIAL_WORDS, *lexicon.entries]
    begins, ends = (np.array([piece[side] == WORD_EDGE for piece in names]) for side in (0, -1))
    continues = ~begins & (np.arange(len(names)) > UNKNOWN_ID)
    min_count = 1 + len(spellings) // _PIECES_PER_COUNT
    tables = kneser_ney.estimate(spellings, len(names), order, min_count, continues, np.flatnonzero(begins))
    is_short = np.array([len(piece.strip(WORD_EDGE)) == 1 for piece in names])
    firsts = begins * (np.bincount(spellings, minlength=len(names)) + 0.5 * (is_short | ~ends))
    tables[0].logprob[firsts > 0] = np.log(firsts[firsts > 0] / firsts.sum())
    tables[0].logprob[END_ID] = -np.inf
    for table in tables:
        table.backoff[ends[table.words[:, -1]]] = 0
    longer = (Ngrams(*(column[table.words[:, -1] != END_ID] for column in table)) for table in tables[1:])
    return [tables[0], *(table for table in longer if len(table.words))]
