"""Scripts that are written without spaces between words, such as those of Chinese, Japanese and Thai."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable

# Thai, Lao, Myanmar, Khmer, kana, bopomofo and the Chinese characters.
_UNSPACED = re.compile(
    "[\u0e01-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3041-\u312f\u31f0-\u31ff\u3400-\u9fff\uf900-\ufaff"
    "\uff66-\uff9f\U00020000-\U000323af]"
)
_WIDE_PUNCTUATION = re.compile("[\u3001-\u3004\u3008-\u301f\uff01-\uff0f\uff1a-\uff1f]")
_LONGEST_WORD = 12  # in characters


def is_unspaced(word: str) -> bool:
    return not word.isascii() and _UNSPACED.search(word) is not None


def split_unspaced(word: str, is_known: Callable[[str], object] = lambda word: False) -> list[str]:
    """Split text of an unspaced script into the longest known words, and the rest of it into characters.

    A character keeps its marks, and the letters of any other script stay together.

    >>> split_unspaced("我用GPU训练", {"训练"}.__contains__)
    ['我', '用', 'GPU', '训练']
    """
    if not is_unspaced(word):
        return [word]
    units: list[str] = []
    for character in word:
        is_attached = unicodedata.category(character) in ("Mn", "Mc", "Cf") or character in "ーｰﾞﾟ"
        if units and (is_attached or not (is_unspaced(character) or is_unspaced(units[-1]))):
            units[-1] += character
        else:
            units.append(character)
    words, start = [], 0
    while start < len(units):
        ends = range(min(start + _LONGEST_WORD, len(units)), start + 1, -1)
        end = next((end for end in ends if is_known("".join(units[start:end]))), start + 1)
        words.append("".join(units[start:end]))
        start = end
    return words


def join_words(words: Iterable[str]) -> str:
    """Write words as text, with no space between two characters of an unspaced script."""
    parts, was_unspaced = list[str](), False
    for word in words:
        if parts and not (was_unspaced and _takes_no_space(word[:1])):
            parts.append(" ")
        parts.append(word)
        was_unspaced = _takes_no_space(word[-1:])
    return "".join(parts)


def _takes_no_space(character: str) -> bool:
    return is_unspaced(character) or _WIDE_PUNCTUATION.match(character) is not None
