"""The two sides of a score, each with all the ways in which it can be said."""

from __future__ import annotations

import re
from collections.abc import Sequence

from sstream.lang.choices import Choice, Item, OptionalWord, optional_word, parse_choices
from sstream.lang.lexicon import UNKNOWN
from sstream.lang.normalizer import HESITATION, Normalizer
from sstream.lang.number_readings import number_reader
from sstream.lang.text_settings import Verbatim

_DIGIT = re.compile(r"\d")
_MAY_HAVE_CHOICES = re.compile(rf"[\d{{(%]|{UNKNOWN}", re.IGNORECASE)
_HESITATIONS = "uh", "um", "er", "erm", "ah", "eh", "hm", "hmm", "mm", "huh"


class Readings:
    """Normalises written tokens, and keeps the choices that `normalize` itself settles."""

    def __init__(self, normalize: Normalizer | Verbatim) -> None:
        self.normalize = normalize
        self._numbers = normalize.numbers and number_reader(normalize.numbers)

    def of_hypothesis(self, tokens: Sequence[str]) -> Sequence[Item]:
        """Return the spoken words, with a choice among the usual readings of each number that is in digits."""
        if not (self._numbers and _DIGIT.search("".join(tokens))):
            return self.normalize(tokens)
        return [item for items in self._by_token(tokens) for item in items]

    def of_reference(self, tokens: Sequence[str]) -> Sequence[Item]:
        """Return the same as `of_hypothesis`, and also read alternatives, optional words and `<unk>`."""
        if not _MAY_HAVE_CHOICES.search("".join(tokens)):
            return self.normalize(tokens)
        return parse_choices(tokens, self._between_alternatives)

    def _between_alternatives(self, tokens: list[str]) -> list[Item]:
        result: list[Item] = []
        for token, items in zip(tokens, self._by_token(tokens), strict=True):
            optional = optional_word(token)
            if not items and (optional or token).lower() == HESITATION:
                sounds = (self.normalize([sound]) for sound in _HESITATIONS)
                result.append(Choice([[*map(OptionalWord, words)] for words in sounds]))
            elif optional and not items:  # It was taken for a tag, but a word such as "music" can also be said.
                result.append(Choice([[], self.normalize([optional])], prefers_first=True))
            else:
                result += (_in_reference(item, is_optional=bool(optional)) for item in items)
        return result

    def _by_token(self, tokens: Sequence[str]) -> list[Sequence[Item]]:
        texts = ["", *self.normalize.in_context(tokens), ""]
        return [self._spoken(*texts[at : at + 3]) for at in range(len(tokens))]

    def _spoken(self, before: str, text: str, after: str) -> Sequence[Item]:
        words = self.normalize([text])
        if not (self._numbers and _DIGIT.search(text)):
            return words
        notation = self._numbers.readings(before.lower(), text.lower(), after.lower())
        return [Choice([words, parse_choices(notation.split(), self.normalize)], prefers_first=True)]


def _in_reference(item: Item, is_optional: bool) -> Item:
    """`<unk>` is no word, but a hypothesis may have its own `<unk>` in that place."""
    if not isinstance(item, str):
        return Choice([[item], []]) if is_optional else item
    if item.lower() == UNKNOWN:
        return Choice([[], [item]])
    return OptionalWord(item) if is_optional else item
