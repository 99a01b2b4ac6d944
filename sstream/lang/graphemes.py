"""A lexicon whose phones are letters, for languages without a pronunciation lexicon."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

from shard_tools.errors import InputError
from sstream.lang.lexicon import Lexicon, Pronunciation

_HANGUL_SYLLABLES = range(0xAC00, 0xD7A4)


def spell_out(word: str) -> tuple[str, ...]:
    """Return a word's letters, marks and digits in lower case. Markup such as `<unk>` and `[noise]` gives none."""
    if word[0] + word[-1] in ("<>", "[]"):
        return ()
    letters = "".join(unicodedata.normalize("NFD", c) if ord(c) in _HANGUL_SYLLABLES else c for c in word.casefold())
    return tuple(letter for letter in letters if unicodedata.category(letter)[0] in "LMN")


def graphemic_lexicon(words: Iterable[str]) -> Lexicon:
    """Build a lexicon that spells out each word. Of words that differ only in letter case, the first is kept."""
    distinct: dict[str, str] = {}
    for word in words:
        distinct.setdefault(word.casefold(), word)
    entries = {word: (Pronunciation(letters),) for word in sorted(distinct.values()) if (letters := spell_out(word))}
    if not entries:
        raise InputError("no word has any letters to make a lexicon from")
    return Lexicon(dict(entries))
