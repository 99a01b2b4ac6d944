"""A lexicon whose phones are letters, for languages without a pronunciation lexicon."""

from __future__ import annotations

from collections.abc import Iterable

from shard_tools.errors import InputError
from sstream.lang.alphabet import Alphabet
from sstream.lang.lexicon import Lexicon, Pronunciation


def graphemic_lexicon(words: Iterable[str], alphabet: Alphabet) -> Lexicon:
    """Spell out each word that the alphabet can. Of words that differ only in letter case, the first is kept."""
    distinct: dict[str, str] = {}
    for word in words:
        distinct.setdefault(word.casefold(), word)
    spellings = {word: alphabet.spell(word) for word in sorted(distinct.values())}
    if not any(spellings.values()):
        raise InputError("no word has any letters to make a lexicon from")
    return Lexicon({word: (Pronunciation(phones),) for word, phones in spellings.items() if phones})
