"""Subwords: the pieces from which a recogniser with an open vocabulary builds any word."""

from __future__ import annotations

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import sentencepiece

from sstream.lang.alphabet import Alphabet, is_modifier

WORD_START = "▁"  # The first piece of a word begins with this mark, as in sentencepiece.


@dataclass(frozen=True)
class Subwords:
    """A serialised sentencepiece model, and the alphabet that gives its pieces their phones."""

    sentencepiece_model: bytes
    alphabet: Alphabet

    @classmethod
    def train(cls, word_counts: Mapping[str, int], merges: int, alphabet: Alphabet) -> Subwords:
        """Learn byte-pair encoding with one piece for each character, and at most `merges` longer ones."""
        counts = {word.lower(): count for word, count in word_counts.items() if count and alphabet.spell(word)}
        model = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=(f"{word}\t{count}" for word, count in counts.items()),
            input_format="tsv",
            model_writer=model,
            model_type="bpe",
            vocab_size=len(set("".join(counts))) + merges + 4,  # It also counts the mark and three special tokens.
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            split_by_unicode_script=False,  # Many alphabets mix Latin and Greek letters.
            num_threads=1,
            minloglevel=2,
        )
        return cls(model.getvalue(), alphabet)

    def split(self, word: str) -> list[str]:
        """Return the pieces of a word, in lower case, or none if the alphabet cannot spell it.

        Every piece has a phone, and none begins with an accent: such pieces are joined to their neighbours.
        """
        if not self.alphabet.spell(word):
            return []
        pieces: list[str] = []
        for piece in self._processor.encode(word.lower(), out_type=str):
            if pieces and (
                is_modifier(piece[0]) or not self.alphabet.spell(piece) or not self.alphabet.spell(pieces[-1])
            ):
                pieces[-1] += piece
            else:
                pieces.append(piece)
        return pieces

    @cached_property
    def _processor(self) -> sentencepiece.SentencePieceProcessor:
        return sentencepiece.SentencePieceProcessor(model_proto=self.sentencepiece_model)


def join_pieces(pieces: Iterable[str]) -> list[str]:
    """Return the words that a sequence of pieces spells."""
    return "".join(pieces).replace(WORD_START, " ").split()
