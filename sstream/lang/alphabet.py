"""Which letters of a language serve as its phones, and how all other characters are spelled with those."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from anyascii import anyascii

MAX_LETTERS = 120
_ENOUGH_EXAMPLES = 20  # to train a phone
_HANGUL_SYLLABLES = re.compile("[\uac00-\ud7a3]+")
_SYLLABLE_NAME = re.compile("IDEOGRAPH|SYLLAB|HIRAGANA|KATAKANA|CHEROKEE")
# Unicode's combining classes of nukta, kana voicing, virama, and Thai and Lao tones. From 200 on, they are accents.
_MODIFIER_CLASSES, _FIRST_ACCENT_CLASS = (7, 8, 9, 107, 122), 200


def is_modifier(character: str) -> bool:
    """Tell whether a mark changes the letter before it, as an accent does. A vowel sign is a sound of its own."""
    return (kind := unicodedata.combining(character)) in _MODIFIER_CLASSES or kind >= _FIRST_ACCENT_CLASS


def letters_of(word: str) -> list[str]:
    """Return a word's letters, vowel signs and digits in lower case, each with its accents and tone marks.

    Hangul is split into jamo. Joiners and punctuation are silent, and so is markup such as `<unk>` and `[noise]`.
    """
    if word[:1] + word[-1:] in ("<>", "[]"):
        return []
    text = unicodedata.normalize("NFC", word.casefold())
    letters: list[str] = []
    for character in _HANGUL_SYLLABLES.sub(lambda match: unicodedata.normalize("NFD", match[0]), text):
        if is_modifier(character):
            letters[-1:] = [letter + character for letter in letters[-1:]]
        elif unicodedata.category(character)[0] in "LMN":
            letters.append(character)
    return letters


@dataclass(frozen=True)
class Alphabet:
    """The letters that have a phone of their own.

    Any other letter is spelled without its accents, or else by its romanisation, so that `ñ` can become `n`, and `中`
    becomes `z h o n g`.
    """

    letters: frozenset[str]

    @classmethod
    def learn(cls, word_counts: Mapping[str, int]) -> Alphabet:
        """Give a phone to each letter that is common enough to train one, or that no common letter can stand in for.

        Characters that write whole syllables are romanised, and so are the rarest letters past `MAX_LETTERS`.
        """
        written, counts = Counter[str](), Counter[str]()
        for word, count in word_counts.items():
            for letter in letters_of(word):
                written[letter] += count
        for letter, count in written.items():
            if _SYLLABLE_NAME.search(unicodedata.name(letter[0], "")):
                stand_ins = _romanise(letter)
            else:
                stand_ins = (letter if count >= _ENOUGH_EXAMPLES else _without_accents(letter),)
            for each in stand_ins:
                counts[each] += count
        ranked = sorted(counts, key=lambda letter: (-counts[letter], letter))
        romanised = (each for letter in ranked[MAX_LETTERS:] for each in _romanise(letter))
        return cls(frozenset([*ranked[:MAX_LETTERS], *romanised]))

    def spell(self, word: str) -> tuple[str, ...]:
        """Return a word's phones. There are none if it has no letter, or one that this alphabet cannot spell."""
        phones: list[str] = []
        for letter in letters_of(word):
            choices = (letter,), (_without_accents(letter),), _romanise(letter)
            if (spelling := next((each for each in choices if self.letters.issuperset(each)), None)) is None:
                return ()
            phones += spelling
        return tuple(phones)


@cache
def _without_accents(letter: str) -> str:
    bare = "".join(character for character in unicodedata.normalize("NFD", letter) if not is_modifier(character))
    return unicodedata.normalize("NFC", bare) or letter


@cache
def _romanise(letter: str) -> tuple[str, ...]:
    return tuple(filter(str.isalnum, anyascii(letter).lower()))
