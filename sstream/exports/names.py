"""The names of utterances, recordings and speakers in formats whose fields are split by white space."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import count, pairwise

from shard_tools.corpus import Corpus, Utterance
from shard_tools.disk_table import DiskTable

_NOT_PLAIN = re.compile(r"[\s\x00-\x1f\x7f-\x9f]")


class PlainNames:
    """Gives each of some names a name without white space, such that different names stay different.

    A name that needs no change keeps it. So of `a b` and `a_b`, the first becomes `a_b_2`.
    """

    def __init__(self, names: Callable[[], Iterable[str]]) -> None:
        self._changed, taken = DiskTable(), DiskTable()
        if not any(map(_NOT_PLAIN.search, names())):
            return
        for name in names():
            taken.add(name)
        for name in filter(_NOT_PLAIN.search, names()):
            if name not in self._changed:
                self._changed.add(name, next(filter(taken.add, numbered(_NOT_PLAIN.sub("_", name), "_"))))

    @classmethod
    def of(cls, corpus: Corpus, *columns: str) -> PlainNames:
        """Name the values of these columns of a corpus. A subset has the same names as its parent."""

        def names() -> Iterator[str]:
            for shard in corpus.whole.shards:
                yield from (name for column in corpus.whole.index(shard, *columns) for name in column.to_pylist())

        return cls(names)

    @classmethod
    def of_speech(cls, corpus: Corpus) -> PlainNames:
        """Name utterances and recordings together, since a CTM can refer to either."""
        return cls.of(corpus, "id", "recording")

    def __call__(self, name: str) -> str:
        return self._changed.get(name) or name


class KaldiNames:
    """The keys of a corpus's utterances and speakers in Kaldi's tables.

    Kaldi needs the keys of utterances to sort in the same order as their speakers. The ids are kept if they do.
    Otherwise each gets its speaker in front. Even that fails for speakers such as `a` and `a-b`, and then each gets its
    speaker's number.
    """

    def __init__(self, corpus: Corpus) -> None:
        self.plain, self.speaker = PlainNames.of_speech(corpus), PlainNames.of(corpus, "speaker")
        by_speaker, self._numbers = DiskTable(), DiskTable()
        for utterance in corpus.whole:
            key, speaker = self.plain(utterance.id), self.speaker(utterance.speaker)
            by_speaker.add(key, speaker, f"{speaker}\0{key}")
        for _, speaker in by_speaker.items():
            self._numbers.add(speaker, len(self._numbers) + 1)

        def sorts_by_speaker(template: str) -> bool:
            keys = (template.format(id=key, speaker=speaker) for key, speaker in by_speaker.items())
            return all(first < second for first, second in pairwise(keys))

        self._template = next(filter(sorts_by_speaker, ("{id}", "{speaker}-{id}")), "{number:08d}-{id}")

    def key(self, utterance: Utterance) -> str:
        speaker = self.speaker(utterance.speaker)
        return self._template.format(id=self.plain(utterance.id), speaker=speaker, number=self._numbers.get(speaker))


def numbered(name: str, mark: str) -> Iterator[str]:
    """Yield `name`, and then `name` followed by `mark` and each number from 2."""
    yield name
    yield from (f"{name}{mark}{number}" for number in count(2))
