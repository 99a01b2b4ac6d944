"""Words that no lexicon has: which sounds such a word is likely to have, and how those sounds are written.

Where the language model backs off to `<unk>`, the graph runs through an n-gram of phones. The phones that it finds are
then spelled. Both models count each entry of the lexicon once, since new words look like rare ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from shard_tools.errors import InputError
from sstream.lang.alphabet import letters_of
from sstream.lang.joint_ngram import JointNgram
from sstream.lang.lexicon import GARBAGE, SILENCE, Lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END, SPECIAL_WORDS, START, UNKNOWN_ID, Automaton, NgramModel, build_model
from sstream.lang.ngrams.pruning import prune_ngrams
from sstream.ragged import group_offsets
from sstream.tensors import Tensors

_PHONE_ORDER, _SPELLING_ORDER = 4, 5
_MOST_PHONE_NGRAMS = 8000  # The graph has several arcs for each.
_CACHED_SPELLINGS = 50_000
_NEGLIGIBLE_COST = 200.0


@dataclass(frozen=True)
class UnknownWords:
    """The words of `phone_lm` are phones."""

    phone_lm: NgramModel
    spelling: JointNgram

    @classmethod
    def train(cls, lexicon: Lexicon) -> UnknownWords:
        entries = [
            (each.phones, tuple(word.lower()))
            for word, variants in lexicon.entries.items()
            for each in variants
            if letters_of(word) and {SILENCE, GARBAGE}.isdisjoint(each.phones)
        ]
        if (spelling := JointNgram.train(entries, _SPELLING_ORDER)) is None:
            raise InputError("no entry of the lexicon matches its spelling, so unknown words cannot be spelled")
        names = [*SPECIAL_WORDS, *sorted({phone for phones, _ in entries for phone in phones})]
        number = {name: at for at, name in enumerate(names)}
        text = np.array([number[name] for phones, _ in entries for name in (START, *phones, END)])
        phone_lm = build_model(names, kneser_ney.estimate(text, len(names), _PHONE_ORDER))
        is_large = len(phone_lm.automaton.word) > _MOST_PHONE_NGRAMS
        return cls(prune_ngrams(phone_lm, _MOST_PHONE_NGRAMS) if is_large else phone_lm, spelling)

    @cached_property
    def spell(self) -> Callable[[tuple[str, ...]], str]:
        """The function that writes phones as a word in lower case. The word is empty if it cannot."""
        return lru_cache(_CACHED_SPELLINGS)(lambda phones: "".join(next(iter(self.spelling.convert(phones)), ())))

    def to_tensors(self) -> Tensors:
        models, joint = {"phones": self.phone_lm, "spelling": self.spelling.lm}, self.spelling
        arrays = {
            f"{name}/{field}": array for name, lm in models.items() for field, array in lm.automaton._asdict().items()
        }
        info = {name: lm.words for name, lm in models.items()} | {"symbols": joint.symbols, "outputs": joint.outputs}
        return Tensors(arrays | {"spelling/first_pair": joint.first_pair}, {"unknown_words": info})

    @classmethod
    def from_tensors(cls, part: Tensors) -> UnknownWords:
        arrays, info = part.arrays, part.info["unknown_words"]

        def model(name: str) -> NgramModel:
            return NgramModel(tuple(info[name]), Automaton(*(arrays[f"{name}/{field}"] for field in Automaton._fields)))

        return cls(
            model("phones"),
            JointNgram(info["symbols"], arrays["spelling/first_pair"], info["outputs"], model("spelling")),
        )


def with_unknown_unigram(lm: NgramModel, probability: float | None = None) -> NgramModel:
    """Leave `<unk>` only as a unigram, so that the graph needs one copy of the loop that spells it.

    By default it keeps its probability, and a model without `<unk>` gives it that of its rarest word.
    """
    automaton, costs = lm.automaton, lm.unigram_costs()
    own = costs[UNKNOWN_ID] if costs[UNKNOWN_ID] < _NEGLIGIBLE_COST else costs[costs < _NEGLIGIBLE_COST].max()
    cost = own if probability is None else -math.log(probability)
    states, kept = len(automaton.backoff_state), automaton.word != UNKNOWN_ID
    source = np.repeat(np.arange(states), np.diff(automaton.first_arc))[kept]
    at = np.count_nonzero((source == 0) & (automaton.word[kept] < UNKNOWN_ID))
    arcs = {
        name: np.insert(getattr(automaton, name)[kept], at, value)
        for name, value in (("word", UNKNOWN_ID), ("cost", cost), ("target", 0))
    }
    return replace(lm, automaton=automaton._replace(first_arc=group_offsets(np.append(source, 0), states), **arcs))
