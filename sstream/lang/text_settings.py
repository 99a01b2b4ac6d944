"""How written text becomes words: one choice for transcripts, language model text, teachers and scoring."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from sstream.lang.choices import keep_first_alternatives, optional_word
from sstream.lang.normalizer import Normalizer
from sstream.settings import Settings


class Verbatim:
    """Takes the place of a `Normalizer` when normalisation is turned off.

    It still takes the first of NIST's alternatives, and an optional word without its brackets unless `vocabulary` has
    them, since that notation is never spoken.
    """

    numbers = None

    def __init__(self, vocabulary: Iterable[str] = ()) -> None:
        self._bracketed = {word.casefold() for word in vocabulary if optional_word(word)}

    def __call__(self, tokens: Sequence[str]) -> list[str]:
        return [word for word, _ in self.with_origins(tokens)]

    def with_origins(self, tokens: Sequence[str]) -> list[tuple[str, int]]:
        return [(text, index) for index, text in enumerate(self.in_context(tokens)) if text]

    def in_context(self, tokens: Sequence[str]) -> list[str]:
        if not {"{", "("} & set("".join(tokens)):
            return list(tokens)
        texts = keep_first_alternatives(tokens)
        return [text if text.casefold() in self._bracketed else optional_word(text) or text for text in texts]


class TextSettings(Settings):
    when_omitted: ClassVar[Mapping[str, Any]] = {"normalize": True, "language": None}

    normalize: bool = True
    """Drop punctuation and tags, and spell out numbers, in all text. Words of the lexicon stay as they are written."""
    language: str | None = None
    """The code of the language in which numbers are spelled out, such as en. Without it, digits stay."""

    def normalizer(self, vocabulary: Iterable[str] = (), keep_case: bool = False) -> Normalizer | Verbatim:
        return Normalizer(self.language, vocabulary, keep_case) if self.normalize else Verbatim(vocabulary)
