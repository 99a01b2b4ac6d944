"""The lexicon, the language models and the text that a run is given."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from shard_tools.errors import InputError
from sstream.lang.lexicon import Lexicon, read_lexicon
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.ngrams.trigram import refuse_lm_with_text
from sstream.lang.sentences import read_sentences
from sstream.lang.text_settings import TextSettings
from sstream.models.model import Model, NewPart
from sstream.recipe.inputs.splits import Speech, held_out_text
from sstream.recognisers.rescorer import read_rescoring_lms
from sstream.steps.vocabulary.text_words import TextWords

File: TypeAlias = str | os.PathLike[str]


class LanguageFiles(NamedTuple):
    """The files that describe the language.

    Without `lm`, a language model is trained on the transcripts and `lm_text`. Without `lexicon`, letters serve as
    phones. The words of `words_from` are added to the lexicon and the n-grams that lack them.
    """

    lexicon: File | None
    lm: File | None
    lm_text: Sequence[File] = ()
    rescore_lm: Sequence[File] = ()
    words_from: Sequence[File] = ()

    @property
    def paths(self) -> list[File]:
        files = self.lexicon, self.lm, *self.lm_text, *self.rescore_lm, *self.words_from
        return [file for file in files if file is not None]

    def check(self) -> None:
        for file in self.paths:
            if not Path(file).exists():
                raise InputError(f"{file} does not exist")
        refuse_lm_with_text(self.lm, self.lm_text)
        if self.words_from and self.lexicon is None and self.lm is None:
            raise InputError("--words-from adds to a --lexicon or an --lm: without those, give the text as --lm-text")

    def read(
        self, encoding: str | None, text: TextSettings, speech: Mapping[str, Speech]
    ) -> tuple[Lexicon | None, NgramModel | None, list[NewPart]]:
        """Return the lexicon, the graph's language model and the rescoring ones.

        They take no words from the sentences of the dev and test `speech`.
        """
        lexicon = None if self.lexicon is None else read_lexicon(self.lexicon, encoding)
        lm = None if self.lm is None else read_arpa(self.lm, encoding)
        rescoring_lms = read_rescoring_lms(self.rescore_lm, encoding)
        if not self.words_from:
            return lexicon, lm, rescoring_lms
        held_out = held_out_text(speech, text.normalizer(lexicon.entries if lexicon else (), keep_case=True))
        sentences = held_out.removed_from(read_sentences(self.words_from, encoding, text, lexicon))
        words = TextWords.of(sentences, lexicon, lm)
        ngram = Model.rescoring_lm
        rescoring_lms = [
            ngram.of(words.added_to(ngram.load(part.tensors))) if part.name == ngram.name else part
            for part in rescoring_lms
        ]
        return words.lexicon, lm and words.added_to(lm), rescoring_lms
