"""A pronunciation lexicon."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from shard_tools.errors import InputError
from sstream.lang.lexicon_lines import read_entries
from sstream.lang.subwords import WORD_EDGE, Subwords, whole_word

EPSILON = "<eps>"
UNKNOWN = "<unk>"
SILENCE = "SIL"
GARBAGE = "SPN"  # the phone of words that have no pronunciation

_RESERVED = {EPSILON, UNKNOWN, "<s>", "</s>"}
_CHARACTER = re.compile(f"{WORD_EDGE}?[^{WORD_EDGE}]{WORD_EDGE}?")
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|E[HRY]|I[HXY]|O[WY]|U[HW])[012]", re.IGNORECASE)


class Pronunciation(NamedTuple):
    phones: tuple[str, ...]
    probability: float = 1.0


@dataclass(frozen=True)
class Lexicon:
    """Words in sorted order, each with its pronunciations. `<unk>` is implied and not among them.

    With `subwords`, the vocabulary is open: the entries are whole words and pieces, which spell any other word.
    """

    entries: dict[str, tuple[Pronunciation, ...]]
    subwords: Subwords | None = None

    @cached_property
    def phones(self) -> list[str]:
        used = {phone for variants in self.entries.values() for p in variants for phone in p.phones}
        return sorted(used | self.subwords.alphabet.letters if self.subwords else used)

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.entries)

    def restricted(self, words: Iterable[str]) -> Lexicon:
        """Return the entries of `words`, in every letter case that the lexicon has."""
        if self.subwords:
            return Lexicon({word: self.pronounce(word) for word in sorted(set(filter(None, map(self.find, words))))})
        wanted = {word.casefold() for word in words}
        return Lexicon({word: variants for word, variants in self.entries.items() if word.casefold() in wanted})

    def find(self, word: str) -> str | None:
        """Return the spelling under which `word` can be recognised, or None if it cannot."""
        if self.subwords:
            return word.lower() if self.subwords.alphabet.spell(word) else None
        return self.spellings.find(word)

    def with_pieces(self, pieces: Iterable[str]) -> Lexicon:
        """Add pieces or whole words to an open vocabulary, if its alphabet can spell them."""
        assert self.subwords is not None
        spellings = {piece: self.subwords.alphabet.spell(piece.strip(WORD_EDGE)) for piece in pieces}
        added = {piece: (Pronunciation(phones),) for piece, phones in spellings.items() if phones}
        return Lexicon(dict(sorted((self.entries | added).items())), self.subwords)

    def pieces(self, words: Iterable[str]) -> list[str]:
        """Write words in the entries of an open vocabulary: each as a whole if it is there, and else spelled."""
        split = ([whole] if (whole := whole_word(word)) in self.entries else self.spelled(word) for word in words)
        return [piece for pieces in split for piece in pieces]

    def spelled(self, word: str) -> list[str]:
        """Split a word into subwords. A piece that no known word needed is built from characters, or else `<unk>`."""
        assert self.subwords is not None
        parts = [
            part
            for piece in self.subwords.split(word)
            for part in ([piece] if piece in self.entries else _CHARACTER.findall(piece))
        ]
        return parts if parts and all(part in self.entries for part in parts) else [UNKNOWN]

    def pronounce(self, word: str) -> tuple[Pronunciation, ...]:
        """Return a word's pronunciations. A word that is not in the lexicon is pronounced as the garbage phone."""
        if self.subwords:
            return (Pronunciation(self.subwords.alphabet.spell(word) or (GARBAGE,)),)
        return self.entries.get(self.spellings.find(word) or UNKNOWN, (Pronunciation((GARBAGE,)),))


class Spellings:
    """Looks up words in a vocabulary ignoring letter case, except for words that only letter case tells apart."""

    def __init__(self, words: Iterable[str]) -> None:
        self._exact = dict.fromkeys(words)
        self._caseless: dict[str, str | None] = {}
        for word in self._exact:
            key = word.casefold()
            self._caseless[key] = None if key in self._caseless else word

    def find(self, word: str) -> str | None:
        """Return the vocabulary's spelling of `word`, or None if there is no match or the match is ambiguous."""
        return word if word in self._exact else self._caseless.get(word.casefold())

    @property
    def cased(self) -> list[str]:
        """The words, case-folded, that occur in more than one letter case."""
        return sorted(key for key, word in self._caseless.items() if word is None)


def letter_case_of(vocabulary: Iterable[str]) -> Callable[[str], str]:
    """Return a function that writes a new word in capitals or in small letters, if the vocabulary has only those."""
    sample = "".join(islice(vocabulary, 1000))
    return str.upper if sample.isupper() else str.lower if sample.islower() else str


def fold_case(words: Iterable[str], cased: Collection[str]) -> list[str]:
    """Case-fold words for comparison, except the words whose folded form is in `cased`."""
    return [word if word.casefold() in cased else word.casefold() for word in words]


def read_lexicon(path: str | os.PathLike[str], encoding: str | None = None) -> Lexicon:
    """Read lines of `WORD [PROBABILITY] PHONE...`, in the format of Kaldi, CMUdict or MFA, or as a table."""
    variants: dict[str, dict[tuple[str, ...], float]] = {}
    for word, probability, written in read_entries(path, encoding):
        if word.casefold() not in _RESERVED:
            known, phones = variants.setdefault(word, {}), tuple(map(plain_phone, written))
            known[phones] = max(probability, known.get(phones, 0))
    if not variants:
        raise InputError(f"{path} has no pronunciations: expected lines such as `HELLO HH AH L OW`")
    entries = {word: tuple(map(Pronunciation._make, sorted(variants[word].items()))) for word in sorted(variants)}
    return Lexicon(entries)


def plain_phone(phone: str) -> str:
    """Remove the stress mark from a CMUdict vowel, and write `SIL` and `SPN` in upper case."""
    if phone.upper() in (SILENCE, GARBAGE):
        return phone.upper()
    return phone[:-1] if _STRESSED_VOWEL.fullmatch(phone) else phone
