"""The lexicon transducer of an open vocabulary, after Smit, Virpioja and Kurimo (Interspeech 2017)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from sstream.fst.fst import Fst, make_fst
from sstream.hmm.phones import SILENCE_COST, Phones
from sstream.lang.lexicon import Lexicon
from sstream.lang.subwords import WORD_EDGE


def subword_lexicon_fst(lexicon: Lexicon, pieces: Sequence[str], phones: Phones) -> tuple[Fst, list[int]]:
    """Return L, which maps phones to subwords, and its disambiguation symbols.

    Phones have their positions in the whole word, and silence comes only between words, as with a closed vocabulary.
    Each piece has a disambiguation symbol before its last phone. Its label then comes no later than that phone's first
    frame, which `lattice/segments.py` needs to find the piece's end.
    """
    start, between_words, before_silence, in_word = range(4)
    backoff, states, homophones = len(phones.names), 4, Counter[tuple[int, ...]]()
    arcs = [
        (start, between_words, 0, 0, SILENCE_COST),
        (start, before_silence, 0, 0, SILENCE_COST),
        (before_silence, between_words, phones.silence, 0, 0.0),
        *((state, state, backoff, len(pieces) + 1, 0.0) for state in (between_words, in_word)),
    ]
    for label, piece in enumerate(pieces, 1):
        letters = lexicon.entries[piece][0].phones
        # A stand-in phone before or after the piece gives its own phones the positions of a longer word.
        before = () if piece.startswith(WORD_EDGE) else letters[:1]
        after = () if piece.endswith(WORD_EDGE) else letters[:1]
        *leading, last = phones.spell(before + letters + after)[len(before) : len(before) + len(letters)]
        homophones[key := (*leading, last)] += 1
        source, output = in_word if before else between_words, label
        for symbol in *leading, backoff + homophones[key]:
            arcs.append((source, states, symbol, output, 0.0))
            source, output, states = states, 0, states + 1
        if after:
            arcs.append((source, in_word, last, 0, 0.0))
        else:
            arcs += [(source, end, last, 0, SILENCE_COST) for end in (between_words, before_silence)]
    return make_fst(arcs, {between_words: 0.0}), list(range(backoff, backoff + max(homophones.values()) + 1))
