"""Pronunciations for new words, from a joint n-gram of a lexicon's letters and phones."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass

from shard_tools.errors import InputError
from sstream.lang.joint_ngram import MAX_INPUTS, JointNgram
from sstream.lang.lexicon import Lexicon, Pronunciation

_ORDER = 6
_MAX_VARIANTS, _VARIANT_BEAM = 3, 2.5


@dataclass(frozen=True)
class LetterToSound:
    joint: JointNgram

    @classmethod
    def train(cls, lexicon: Lexicon) -> LetterToSound:
        pairs = ((_letters(word), each.phones) for word, variants in lexicon.entries.items() for each in variants)
        if (joint := JointNgram.train(pairs, _ORDER)) is None:
            raise InputError("no entry of the lexicon matches its spelling, so give each new word its phones")
        return cls(joint)

    def pronounce(self, word: str) -> tuple[Pronunciation, ...]:
        """Return the likeliest pronunciations, or none if the word has a letter or digit that the lexicon lacks."""
        written = _letters(word)
        if len(written) > MAX_INPUTS or any(each.isalnum() and each not in self.joint.symbols for each in written):
            return ()
        found = self.joint.convert(written)
        lowest = min(found.values(), default=0)
        close = [
            Pronunciation(phones, math.exp(lowest - cost))
            for phones, cost in found.items()
            if cost - lowest < _VARIANT_BEAM
        ]
        return tuple(sorted(close[:_MAX_VARIANTS]))


def _letters(word: str) -> str:
    """Accents become letters of their own, so that one which the lexicon never has can be skipped."""
    return unicodedata.normalize("NFD", word.casefold())
