"""The decoding graph HCLG: HMMs, phonetic context, lexicon and grammar, composed and optimised.

The input labels are transition labels, and the output labels number the vocabulary from 1. Until the graph
is determinised, extra input symbols mark each back-off of the grammar and tell homophones apart.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import kaldifst
import numpy as np

from shard_tools.errors import InputError
from sstream.fst.epsilons import bypass_epsilons
from sstream.fst.fst import Fst, from_openfst, make_arcs, make_fst, to_openfst
from sstream.graphs.phone_loop import phone_loop
from sstream.graphs.subwords import subword_lexicon_fst
from sstream.hmm.expand import expand_phones
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import SILENCE_COST, Phones
from sstream.lang.lexicon import EPSILON, UNKNOWN, Lexicon
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, UNKNOWN_ID, NgramModel
from sstream.lang.unknown_words import UnknownWords
from sstream.search.graph import Graph, compile_graph

_NEGLIGIBLE_COST = 200.0  # ARPA files write -99 for "never"


class Coverage(NamedTuple):
    """The overlap between the words of a lexicon and a language model. Only `shared` words can be recognised."""

    shared: list[str]
    only_in_lexicon: list[str]
    only_in_lm: list[str]


def check_coverage(lexicon: Lexicon, lm: NgramModel) -> Coverage:
    """Compare the vocabularies. Raises InputError if they share no word."""
    ids = dict(zip(lexicon.entries, lm.ids(list(lexicon.entries)).tolist(), strict=True))
    used = set(ids.values())
    coverage = Coverage(
        shared=[word for word, number in ids.items() if number != UNKNOWN_ID],
        only_in_lexicon=[word for word, number in ids.items() if number == UNKNOWN_ID],
        only_in_lm=[w for number, w in enumerate(lm.words) if number not in used and w not in SPECIAL_WORDS],
    )
    if not coverage.shared:
        raise InputError("the lexicon and the language model have no word in common")
    return coverage


def build_hclg(lexicon: Lexicon, lm: NgramModel, hmm: Hmm, unknown: UnknownWords | None = None) -> Graph:
    """With `unknown`, the last word is `<unk>`, and `lm` must come from `with_unknown_unigram`."""
    words = check_coverage(lexicon, lm).shared
    if lexicon.subwords:
        return compose_graph(*subword_lexicon_fst(lexicon, words, hmm.phones), lm, words, hmm)
    lexicon_fst, symbols = _lexicon_fst(lexicon, words, hmm.phones, unknown)
    return compose_graph(lexicon_fst, symbols, lm, [*words, UNKNOWN] if unknown else words, hmm)


def compose_graph(lexicon_fst: Fst, symbols: list[int], lm: NgramModel, words: Sequence[str], hmm: Hmm) -> Graph:
    """Compose L, which has the disambiguation `symbols`, with the grammar, the phonetic context and the HMMs."""
    left, right = to_openfst(lexicon_fst), to_openfst(_grammar_fst(lm, words))
    kaldifst.arcsort(left, sort_type="olabel")
    kaldifst.arcsort(right, sort_type="ilabel")
    lg = _optimize(kaldifst.StdVectorFst(kaldifst.compose(left, right)))
    clg, ilabel_info = kaldifst.compose_context(symbols, hmm.tree.width, hmm.tree.centre, lg)
    hclg = from_openfst(_optimize(to_openfst(_expand_contexts(from_openfst(clg), ilabel_info, hmm))))
    hclg.arcs["ilabel"][hclg.arcs["ilabel"] >= hmm.transitions.labels] = 0
    hclg = bypass_epsilons(hmm.topology.add_self_loops(bypass_epsilons(hclg), hmm.transitions))
    return compile_graph(hclg, hmm.transitions.pdf, (EPSILON, *words))


def _optimize(fst: Any) -> Any:
    kaldifst.determinize_star(fst, use_log=True)
    kaldifst.minimize_encoded(fst)
    return fst


def _grammar_fst(lm: NgramModel, words: Sequence[str]) -> Fst:
    """Return G, with the disambiguation symbol `len(words) + 1` on its back-off arcs.

    Two spellings in the lexicon can share one word of the language model, so an n-gram can give several arcs.
    """
    automaton = lm.automaton
    states = np.arange(len(automaton.backoff_state))
    source = np.repeat(states, np.diff(automaton.first_arc))
    labels_of: list[list[int]] = [[] for _ in lm.words]
    for label, number in enumerate(lm.ids(words), 1):
        labels_of[number].append(label)
    backoff = len(words) + 1
    arcs = [make_arcs(states, automaton.backoff_state, backoff, 0, automaton.backoff_cost)[1:]]
    for rank in range(max(map(len, labels_of))):
        labels = np.array([found[rank] if rank < len(found) else 0 for found in labels_of])[automaton.word]
        arcs.append(make_arcs(source, automaton.target, labels, labels, automaton.cost)[labels > 0])
    final = np.full(len(states), np.inf, np.float32)
    final[source[automaton.word == END_ID]] = automaton.cost[automaton.word == END_ID]
    table = np.concatenate(arcs)
    return Fst(lm.start, table[table["cost"] < _NEGLIGIBLE_COST], final)


def _lexicon_fst(
    lexicon: Lexicon, words: Sequence[str], phones: Phones, unknown: UnknownWords | None
) -> tuple[Fst, list[int]]:
    """Return L, which maps phones to words with optional silence around each word, and its disambiguation symbols.

    With word-position-dependent phones no pronunciation is a prefix of another, so only homophones need a symbol.
    """
    start, between_words, before_silence = range(3)
    backoff = len(phones.names)
    arcs = [
        (start, between_words, 0, 0, SILENCE_COST),
        (start, before_silence, 0, 0, SILENCE_COST),
        (before_silence, between_words, phones.silence, 0, 0.0),
        (between_words, between_words, backoff, len(words) + (2 if unknown else 1), 0.0),
    ]
    homophones = Counter(p.phones for word in words for p in lexicon.entries[word])
    seen: Counter[tuple[str, ...]] = Counter()
    states = 3
    for label, word in enumerate(words, 1):
        for pronunciation in lexicon.entries[word]:
            symbols = phones.spell(pronunciation.phones)
            if homophones[pronunciation.phones] > 1:
                seen[pronunciation.phones] += 1
                symbols.append(backoff + seen[pronunciation.phones])
            source, output, cost = between_words, label, -math.log(pronunciation.probability)
            for symbol in symbols[:-1]:
                arcs.append((source, states, symbol, output, cost))
                source, output, cost = states, 0, 0.0
                states += 1
            arcs += [(source, end, symbols[-1], output, cost + SILENCE_COST) for end in (between_words, before_silence)]
    symbols = list(range(backoff, backoff + max(homophones.values()) + 1))
    if unknown:
        symbols.append(symbols[-1] + 1)
        arcs.append((between_words, states, symbols[-1], len(words) + 1, 0.0))
        arcs += phone_loop(unknown.phone_lm, phones, states, (between_words, before_silence), symbols[-1])
    return make_fst(arcs, {between_words: 0.0}), symbols


def _expand_contexts(clg: Fst, ilabel_info: Sequence[Sequence[int]], hmm: Hmm) -> Fst:
    """Replace phones in context by their HMMs, and move disambiguation symbols past the transition labels."""
    is_phone = np.array([len(m) == hmm.tree.width and m[hmm.tree.centre] > 0 for m in ilabel_info])
    windows = np.array([m if phone else [0] * hmm.tree.width for m, phone in zip(ilabel_info, is_phone, strict=True)])
    on_phone = is_phone[clg.arcs["ilabel"]]
    phone_arcs, other_arcs = clg.arcs[on_phone], clg.arcs[~on_phone]
    other_arcs["ilabel"][other_arcs["ilabel"] > 0] += hmm.transitions.labels
    expanded = expand_phones(clg.with_arcs([phone_arcs]), windows[phone_arcs["ilabel"]], hmm)
    return expanded.with_arcs([expanded.arcs, other_arcs])
