"""The decoding graph of a CTC model, in which words outside the language model can be spelled token by token."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sstream.fst.fst import Fst, make_fst
from sstream.graphs.hclg import check_coverage, compose_graph
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import NONWORD, Phones
from sstream.hmm.topologies.ctc import Ctc
from sstream.hmm.tree import Node, Tree
from sstream.lang.lexicon import SILENCE, UNKNOWN, Lexicon, Pronunciation
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.tokens import Tokens
from sstream.search.graph import Graph

# What each token of an unknown word costs, beyond the language model's cost of `<unk>`. On dev speech, 2.5 loses
# names that the model hears well, and 0.7 lets its misspellings of accented speech through.
_UNKNOWN_TOKEN_COST = 1.5

Spellings = Mapping[str, tuple[str, ...]]


def ctc_hmm(tokens: Tokens, frame_subsampling: int) -> Hmm:
    """Make each token a phone, whose pdf is the token's number. The phones of silence have the blank's."""
    numbers = {name: number for number, name in enumerate(tokens.names) if tokens.is_spoken[number]}
    phones = Phones.from_bases(numbers)
    pdfs = [numbers.get(base, tokens.blank) for base in phones.bases]
    if tokens.separator is not None:
        phones = Phones((*phones.names, tokens.names[tokens.separator]), (*phones.positions, NONWORD))
        pdfs.append(tokens.separator)
    leaves = np.array([Node.leaf(pdf) for pdf in range(len(tokens.names))])
    tree = Tree(1, 0, np.array(pdfs)[:, None], leaves, np.zeros((1, len(pdfs)), bool))
    return replace(Hmm.from_tree(phones, tree, Ctc()), frame_subsampling=frame_subsampling)


def build_ctc_graph(
    lexicon: Lexicon, lm: NgramModel, hmm: Hmm, tokens: Tokens, first_spellings: Spellings | None = None
) -> Graph:
    """The lexicon spells words with tokens, and `lm` comes from `with_unknown_unigram`. The last word is `<unk>`.

    `first_spellings` are further spellings, for a word that starts an utterance and so has no space before it.
    """
    words = [*check_coverage(lexicon, lm).shared, UNKNOWN]
    return compose_graph(*_lexicon_fst(lexicon, first_spellings or {}, words, hmm.phones, tokens), lm, words, hmm)


def _lexicon_fst(
    lexicon: Lexicon, first_spellings: Spellings, words: Sequence[str], phones: Phones, tokens: Tokens
) -> tuple[Fst, list[int]]:
    """Return L and its disambiguation symbols. If the model has a separator, one or more must stand between words."""
    start, before_word, in_unknown, unknown_starts, after_word, before_first, first_unknown_starts = range(7)
    backoff, unknown = len(phones.names), len(phones.names) + 1
    arcs = []
    entrances = [(before_word, unknown_starts), *([(before_first, first_unknown_starts)] if first_spellings else [])]
    for before, spelling_starts in entrances:
        arcs += [(start, before, 0, 0, 0.0), (start, before, phones.silence, 0, 0.0)]
        arcs += [(before, before, backoff, len(words) + 1, 0.0), (before, spelling_starts, unknown, len(words), 0.0)]
    if tokens.separator is None:
        after_word = before_word
    else:
        arcs += [(source, before_word, len(phones.names) - 1, 0, 0.0) for source in (before_word, after_word)]

    for number in [] if tokens.are_phonemes else np.flatnonzero(tokens.is_spoken):  # Phonemes spell no word.
        [single], (first, inner, last) = phones.spell([tokens.names[number]]), phones.spell([tokens.names[number]] * 3)
        steps = []
        if tokens.starts_word[number] or tokens.separator is not None:
            steps += [(unknown_starts, after_word, single), (unknown_starts, in_unknown, first)]
        if not tokens.starts_word[number]:
            steps += [(in_unknown, in_unknown, inner), (in_unknown, after_word, last)]
            steps += [(first_unknown_starts, after_word, single), (first_unknown_starts, in_unknown, first)]
        arcs += [(*step, 0, _UNKNOWN_TOKEN_COST) for step in steps]

    variants = [
        (before_word, label, each) for label, word in enumerate(words[:-1], 1) for each in lexicon.entries[word]
    ]
    variants += [
        (before_first, label, Pronunciation(first_spellings[word]))
        for label, word in enumerate(words[:-1], 1)
        if word in first_spellings
    ]
    states, seen = 7, Counter[tuple[str, ...]]()
    homophones = Counter(each.phones for _, _, each in variants)
    for before, label, (spelling, probability) in variants:
        symbols = phones.spell(_separate_repeats(spelling))
        if homophones[spelling] > 1:
            seen[spelling] += 1
            symbols.append(unknown + seen[spelling])
        path = [before, *range(states, states + len(symbols) - 1), after_word]
        arcs.append((path[0], path[1], symbols[0], label, -math.log(probability)))
        arcs += [(path[n], path[n + 1], symbols[n], 0, 0.0) for n in range(1, len(symbols))]
        states += len(symbols) - 1
    symbols = list(range(backoff, unknown + max(homophones.values()) + 1))
    return make_fst(arcs, {before_word: 0.0, after_word: 0.0}), symbols


def _separate_repeats(spelling: Sequence[str]) -> list[str]:
    separated = [spelling[0]]
    for token in spelling[1:]:
        separated += [SILENCE, token] if token == separated[-1] else [token]
    return separated
