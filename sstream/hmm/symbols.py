"""What the numbers in alignments and lattices stand for, and how words outside a graph's vocabulary are read off."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.lang.lexicon import UNKNOWN
from sstream.lang.tokens import join_tokens
from sstream.lang.unknown_words import UnknownWords
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.subwords import join_subwords


class Symbols(NamedTuple):
    """The HMM and the vocabulary. With `are_subwords`, the `words` are pieces of words."""

    hmm: Hmm
    words: tuple[str, ...]
    are_subwords: bool = False
    unknown_words: UnknownWords | None = None
    """What spells the phones of `<unk>`, unless those are letters or subwords already."""

    def whole_words(self, lattice: Lattice, scales: Scales) -> tuple[Lattice, list[str]]:
        """Return a lattice in which every arc is a word or a silence, and the words that are numbered after `words`."""
        return join_subwords(lattice, self.words, scales) if self.are_subwords else self.spell_unknown_words(lattice)

    def spell_unknown_words(self, lattice: Lattice) -> tuple[Lattice, list[str]]:
        """Give each spelling of `<unk>`, which is the last word, a number of its own. Returns these new words.

        They follow the letter case of the vocabulary, and a spelling that the vocabulary has gets that word's number.
        """
        hmm, words, unknown = self.hmm, self.words, self.unknown_words
        arcs = np.flatnonzero(lattice.word == len(words) - 1) if hmm.topology.spells_words or unknown else ()
        numbers, spelled, sample = lattice.word.copy(), dict[str, int](), words[len(words) // 2]
        for arc in arcs:
            labels = lattice.labels[lattice.first_label[arc] : lattice.first_label[arc + 1]]
            phones = hmm.transitions.phone[labels[hmm.transitions.starts_phone[labels]]]
            bases = tuple(hmm.phones.bases[phone] for phone in phones)
            word = (unknown.spell(bases) if unknown else join_tokens(bases)) or UNKNOWN
            word = word.upper() if sample.isupper() else word.lower() if sample.islower() else word
            at = bisect_left(words, word, 1, len(words) - 1)
            numbers[arc] = at if words[at] == word else spelled.setdefault(word, len(words) + len(spelled))
        return lattice._replace(word=numbers), list(spelled)

    def names(self, numbers: Iterable[int], new_words: Sequence[str]) -> list[str]:
        """Look up word numbers in the vocabulary and the `new_words` that follow it. The number 0 is no word."""
        known = len(self.words)
        return [self.words[number] if number < known else new_words[number - known] for number in numbers if number]
