"""How written text becomes words: one choice for transcripts, language model text, teachers and scoring."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sstream.lang.normalizer import Normalizer
from sstream.settings import Settings


class Verbatim:
    """Takes the place of a `Normalizer` when normalisation is turned off."""

    def __call__(self, tokens: Sequence[str]) -> list[str]:
        return list(tokens)

    def with_origins(self, tokens: Sequence[str]) -> list[tuple[str, int]]:
        return [(token, index) for index, token in enumerate(tokens)]


class TextSettings(Settings):
    normalize: bool = True
    """Drop punctuation and tags, and spell out numbers, in all text. Words of the lexicon stay as they are written."""
    language: str | None = None
    """The code of the language in which numbers are spelled out, such as en. Without it, digits stay."""

    def normalizer(self, vocabulary: Iterable[str] = (), keep_case: bool = False) -> Normalizer | Verbatim:
        return Normalizer(self.language, vocabulary, keep_case) if self.normalize else Verbatim()
