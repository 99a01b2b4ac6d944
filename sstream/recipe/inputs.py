"""Read and check all that a run is given, before any long work."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from shard_tools.corpus import FORMAT, Corpus, Utterance
from shard_tools.errors import InputError
from shard_tools.pack import PackSettings, check_listing
from shard_tools.sources import read_source
from shard_tools.sources.listing import Entry, Listing
from shard_tools.storage import LocalPath, Place, locate
from shard_tools.text import read_table, split_words
from sstream.lang.arpa import read_arpa
from sstream.lang.hclg import check_coverage
from sstream.lang.lexicon import Lexicon, read_lexicon
from sstream.lang.ngram import NgramModel
from sstream.progress import note, some

File: TypeAlias = str | os.PathLike[str]

_NEEDS_TEXT = ("transcribed", "dev", "test")


@dataclass(frozen=True)
class Inputs:
    """`speech` holds, by role, each corpus or the listing of a source that is still to be packed."""

    speech: dict[str, Corpus | Listing]
    lexicon: Lexicon
    lm: NgramModel
    oracle_text: dict[str, list[str]] | None

    @classmethod
    def read(
        cls,
        speech: Mapping[str, Place | Corpus | None],
        lexicon: File,
        lm: File,
        oracle_text: File | None,
        encoding: str | None,
    ) -> Inputs:
        for file in lexicon, lm, oracle_text:
            if file is not None and not Path(file).exists():
                raise InputError(f"{file} does not exist")
        opened = {role: open_speech(role, place, encoding) for role, place in speech.items() if place is not None}
        oracle = None
        if oracle_text is not None:
            oracle = {key: split_words(line.text) for key, line in read_table(oracle_text, encoding).items()}
            _check_oracle(oracle, oracle_text, opened["untranscribed"])
        inputs = cls(opened, read_lexicon(lexicon, encoding), read_arpa(lm, encoding), oracle)
        inputs._check_vocabulary()
        return inputs

    def _check_vocabulary(self) -> None:
        coverage = check_coverage(self.lexicon, self.lm)
        for words, where in (
            (coverage.only_in_lm, "in the language model but not in the lexicon"),
            (coverage.only_in_lexicon, "in the lexicon but not in the language model"),
        ):
            if words:
                note(f"{len(words)} words are {where}, and cannot be recognised: {some(words)}")
        counts = Counter(word for item in _items(self.speech["transcribed"]) for word in (item.text or "").split())
        unknown = Counter({word: n for word, n in counts.items() if self.lexicon.spellings.find(word) is None})
        examples = some([word for word, _ in unknown.most_common()])
        if unknown.total() == counts.total():
            raise InputError(f"no word of the transcripts is in the lexicon: {examples}")
        if unknown:
            note(
                f"{unknown.total()} of {counts.total()} transcribed words are not in the lexicon. "
                f"They become <unk>, and get no weight in training: {examples}"
            )


def open_speech(role: str, place: Place | Corpus, encoding: str | None) -> Corpus | Listing:
    location = place.location if isinstance(place, Corpus) else locate(place)
    speech: Corpus | Listing
    if isinstance(location, LocalPath) and not (location / FORMAT.file).exists():
        speech = read_source(location.path, encoding)
        check_listing(speech, PackSettings())
    else:
        speech = Corpus.open(location)
    if role in _NEEDS_TEXT and not any(item.text for item in _items(speech)):
        raise InputError(f"--{role} needs transcripts, and {location} has none")
    return speech


def _items(speech: Corpus | Listing) -> Iterable[Utterance | Entry]:
    return speech.entries if isinstance(speech, Listing) else speech


def _check_oracle(transcripts: dict[str, list[str]], path: File, speech: Corpus | Listing) -> None:
    found = Counter(item.id in transcripts for item in _items(speech))
    if not found[True]:
        raise InputError(f"{path} has no id of the untranscribed corpus: expected lines of `ID WORDS...`")
    if found[False]:
        note(f"{found[False]} untranscribed utterances are not in {path}, so the oracle goes without them")
