"""Keep the sentences of dev and test out of the text of a language model.

A language model that has read a test sentence predicts it far better than new speech, so the measured error rate would
not be the one that a user gets.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from sstream.progress import note

# A shorter sentence, or a shorter part of a sentence, also occurs by chance in unrelated text.
_SENTENCE_WORDS, _PASSAGE_WORDS = 5, 8
_SET_PHRASE_COUNT = 2

Phrase = tuple[str, ...]


class HeldOutText:
    """The `scored` sentences that are too long to recur by chance.

    A sentence that the `training` transcripts have several times is a set phrase, such as a command, which new speech
    will have too. It stays in the text.

    >>> held_out = HeldOutText(["we met at the old mill".split()])
    >>> list(held_out.removed_from(["then we met at the old mill again".split()]))
    [['then'], ['again']]
    """

    def __init__(self, scored: Iterable[Sequence[str]], training: Iterable[Sequence[str]] = ()) -> None:
        sentences = {_folded(words) for words in scored if len(words) >= _SENTENCE_WORDS}
        counts = Counter(sentence for sentence in map(_folded, training) if sentence in sentences)
        self._sentence_of: dict[Phrase, Phrase] = {}
        self._lengths = defaultdict[Phrase, set[int]](set)  # of the passages that start with these words
        for sentence in sentences:
            if counts[sentence] < _SET_PHRASE_COUNT:
                for passage in _runs(sentence, min(len(sentence), _PASSAGE_WORDS)):
                    self._sentence_of[passage] = sentence
                    self._lengths[passage[:_SENTENCE_WORDS]].add(len(passage))
        self._found: set[Phrase] = set()

    def removed_from(self, text: Iterable[list[str]]) -> Iterator[list[str]]:
        """Yield the lines of `text` without the held-out sentences. A line is split where a passage is taken out."""
        known = len(self._found)
        for line in text:
            words = _folded(line)
            if self._lengths.keys().isdisjoint(_runs(words, _SENTENCE_WORDS)):
                yield line
                continue
            marked = groupby(zip(line, self._mark(words), strict=True), key=lambda pair: pair[1])
            yield from ([word for word, _ in part] for is_held_out, part in marked if not is_held_out)
        if count := len(self._found) - known:
            note(f"The text has {count:,} longer sentences of dev or test, so the language model is made without them")

    def _mark(self, words: Phrase) -> list[bool]:
        """Tell for each word whether it is in a held-out passage."""
        marks = [False] * len(words)
        for start, opening in enumerate(_runs(words, _SENTENCE_WORDS)):
            for length in self._lengths.get(opening, ()):
                if (passage := words[start : start + length]) in self._sentence_of:
                    self._found.add(self._sentence_of[passage])
                    marks[start : start + len(passage)] = [True] * len(passage)
        return marks


def _folded(words: Sequence[str]) -> Phrase:
    return tuple(map(str.casefold, words))


def _runs(words: Phrase, length: int) -> Iterator[Phrase]:
    """Yield each run of `length` consecutive words."""
    return zip(*(words[start:] for start in range(length)), strict=False)
