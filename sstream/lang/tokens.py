"""The output units of a CTC model, and how they join into words."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

WORD_MARKS = "▁", "Ġ"  # With these, SentencePiece and byte-level BPE begin the first piece of a word.


@dataclass(frozen=True, eq=False)
class Tokens:
    """`names` are letters or subwords. Models of letters have a `separator` between words, such as `|`.

    `is_spoken` is false for the blank, the separator and special tokens such as `<s>`.
    """

    names: tuple[str, ...]
    is_spoken: np.ndarray
    blank: int
    separator: int | None

    @cached_property
    def starts_word(self) -> np.ndarray:
        """Whether each token begins a word. With neither a separator nor marks, every token is a word."""
        marked = np.array([name.startswith(WORD_MARKS) for name in self.names])
        return marked if marked.any() or self.separator is not None else self.is_spoken


def join_tokens(names: Iterable[str]) -> str:
    """Return the word that the tokens spell."""
    text = "".join(names)
    return text[1:] if text.startswith(WORD_MARKS) else text
