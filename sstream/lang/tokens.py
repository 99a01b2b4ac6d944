"""The output units of a CTC model, and how they join into words.

A token's name is enough to tell what it writes, since graphs and layers store only names. `▁`, or `Ġ` at the start, is
a space. `<0xC3>` is that byte, which may be a part of a character. Any other character stands for itself.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sstream.lang.lexicon import GARBAGE, SILENCE

BROKEN_CHARACTER = "\ufffd"
_SPACE, _BYTE = re.compile("^Ġ|▁"), re.compile(rb"<0x([0-9A-F]{2})>")


@dataclass(frozen=True, eq=False)
class Tokens:
    """`names` are letters, subwords or phonemes. Models of letters have a `separator` between words, such as `|`.

    `is_spoken` is false for the blank, the separator and special tokens such as `<s>`.
    """

    names: tuple[str, ...]
    is_spoken: np.ndarray
    blank: int
    separator: int | None
    are_phonemes: bool = False

    @cached_property
    def starts_word(self) -> np.ndarray:
        """Whether each token begins a word. Every phoneme does, and every token of a model that writes no spaces."""
        marked = np.array([token_text(name)[:1].isspace() for name in self.names]) & self.is_spoken
        writes_spaces = marked.any() or self.separator is not None
        return marked if writes_spaces and not self.are_phonemes else self.is_spoken


def token_text(name: str) -> bytes:
    """Return what the token of this name writes, in UTF-8."""
    return _BYTE.sub(lambda byte: bytes.fromhex(byte[1].decode()), _SPACE.sub(" ", name).encode())


def token_name(text: bytes, own_name: str) -> str:
    """Name the token that writes `text`. It keeps the tokeniser's name for it, unless that would be misread."""
    readable, in_bytes = text.decode(errors="replace").replace(" ", "▁"), "".join(f"<0x{byte:02X}>" for byte in text)
    names = (name for name in (own_name, readable) if token_text(name) == text and name not in (SILENCE, GARBAGE))
    return next(names, in_bytes)


def join_tokens(names: Iterable[str]) -> str:
    """Return the word that the tokens spell. Bytes that make no character become `BROKEN_CHARACTER`."""
    return "".join(b"".join(map(token_text, names)).decode(errors="replace").split())
