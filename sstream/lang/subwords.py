"""Subwords: the pieces from which a recogniser with an open vocabulary builds any word."""

from __future__ import annotations

import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import sentencepiece

from sstream.lang.alphabet import Alphabet, is_modifier

WORD_EDGE = "▁"  # A word's first piece begins with this mark, as in sentencepiece, and its last piece ends with it.


@dataclass(frozen=True)
class Subwords:
    """A serialised sentencepiece model, and the alphabet that gives its pieces their phones."""

    sentencepiece_model: bytes
    alphabet: Alphabet

    @classmethod
    def train(cls, words: Iterable[str], merges: int, alphabet: Alphabet) -> Subwords:
        """Learn byte-pair encoding from distinct words: a piece for each character, and at most `merges` more."""
        lowered = sorted({word.lower() for word in words if alphabet.spell(word)})
        model = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(lowered),
            model_writer=model,
            model_type="bpe",
            vocab_size=len(set("".join(lowered))) + merges + 4,  # It also counts the mark and three special tokens.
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
        return [*pieces[:-1], pieces[-1] + WORD_EDGE]

    def inventory(self, words: Iterable[str]) -> set[str]:
        """Return the pieces of these words and their single characters, each with and without a word's end."""
        pieces = {piece.rstrip(WORD_EDGE) for word in words for piece in self.split(word)}
        pieces |= {mark + character for character in set("".join(pieces)) - {WORD_EDGE} for mark in ("", WORD_EDGE)}
        return {piece + mark for piece in pieces for mark in ("", WORD_EDGE)}

    @cached_property
    def _processor(self) -> sentencepiece.SentencePieceProcessor:
        return sentencepiece.SentencePieceProcessor(model_proto=self.sentencepiece_model)


def whole_word(word: str) -> str:
    """Return the one piece that is all of this word."""
    return f"{WORD_EDGE}{word.lower()}{WORD_EDGE}"


def join_pieces(pieces: Iterable[str]) -> list[str]:
    """Return the words that a sequence of pieces spells."""
    return "".join(pieces).replace(WORD_EDGE, " ").split()
