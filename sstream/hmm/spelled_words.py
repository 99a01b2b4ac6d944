"""The unknown words in the lattice of a CTC model, read off their labels."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import UNKNOWN
from sstream.lang.tokens import join_tokens
from sstream.lattice.lattice import Lattice


def spell_unknown_words(lattice: Lattice, hmm: Hmm, words: Sequence[str]) -> tuple[Lattice, list[str]]:
    """Give each spelling of `<unk>`, the last of `words`, a number of its own after them. Returns these new words.

    They follow the letter case of the vocabulary, and a spelling that the vocabulary has gets that word's number.
    """
    arcs = np.flatnonzero(lattice.word == len(words) - 1) if hmm.topology.spells_words else ()
    numbers, spelled, sample = lattice.word.copy(), dict[str, int](), words[len(words) // 2]
    for arc in arcs:
        labels = lattice.labels[lattice.first_label[arc] : lattice.first_label[arc + 1]]
        phones = hmm.transitions.phone[labels[hmm.transitions.starts_phone[labels]]]
        word = join_tokens(hmm.phones.bases[phone] for phone in phones) or UNKNOWN
        word = word.upper() if sample.isupper() else word.lower() if sample.islower() else word
        at = bisect_left(words, word, 1, len(words) - 1)
        numbers[arc] = at if words[at] == word else spelled.setdefault(word, len(words) + len(spelled))
    return lattice._replace(word=numbers), list(spelled)


def word_names(numbers: Iterable[int], words: Sequence[str], spelled: Sequence[str]) -> list[str]:
    """Look up word numbers in a vocabulary and the spellings that follow it. The number 0 is no word."""
    return [words[number] if number < len(words) else spelled[number - len(words)] for number in numbers if number]
