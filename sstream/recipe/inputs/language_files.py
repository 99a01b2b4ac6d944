"""The lexicon, the language models and the text that a run is given."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import ClassVar, TypeAlias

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
from sstream.steps.vocabulary.new_words import can_pronounce_new_words
from sstream.steps.vocabulary.text_words import TextWords, with_words_of_texts

File: TypeAlias = str | os.PathLike[str]


_TRANSCRIBED_WORD_PROBABILITY = 1e-5


@dataclass(frozen=True)
class LanguageFiles:
    """The files that describe the language.

    Without `lm`, a language model is trained on the transcripts and `lm_text`. Without `lexicon`, letters serve as
    phones. The words of `words_from` are added to the lexicon and the n-grams that lack them. With `adds_words`, so are
    those of the transcripts, `lm_text` and `lm`, if the lexicon is large enough to show how they are pronounced.
    """

    lexicon: File | None
    lm: File | None
    lm_text: Sequence[File] = ()
    rescore_lm: Sequence[File] = ()
    words_from: Sequence[File] = ()
    adds_words: bool = True

    PATHS: ClassVar[tuple[str, ...]] = "lexicon", "lm", "lm_text", "rescore_lm", "words_from"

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
        normalize = text.normalizer(lexicon.entries if lexicon else (), keep_case=True)
        held_out, additions = held_out_text(speech, normalize), []
        if self.words_from:
            sentences = held_out.removed_from(read_sentences(self.words_from, encoding, text, lexicon))
            additions.append(TextWords.of(sentences, lexicon, lm))
            lexicon = additions[0].lexicon
        if lexicon is not None and self.adds_words and can_pronounce_new_words(lexicon):
            transcribed = [
                word for item in speech.get("transcribed", ()) for word in normalize((item.text or "").split())
            ]
            sentences = held_out.removed_from(read_sentences(self.lm_text, encoding, text, lexicon))
            lexicon = with_words_of_texts(lexicon, chain(transcribed, lm.words if lm else ()), sentences)
            found = filter(None, map(lexicon.find, transcribed))
            additions.append(TextWords(dict.fromkeys(found, _TRANSCRIBED_WORD_PROBABILITY), lexicon))
        ngram = Model.rescoring_lm
        for words in additions:
            lm = lm and words.added_to(lm)
            rescoring_lms = [
                ngram.of(words.added_to(ngram.load(part.tensors))) if part.name == ngram.name else part
                for part in rescoring_lms
            ]
        return lexicon, lm, rescoring_lms
