"""Add stronger language models to a model, and rescore its lattices with them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError
from shard_tools.manifest import sha256
from shard_tools.storage import Location
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lang.ngrams.model import UNKNOWN_ID, NgramModel, match_words
from sstream.lang.ngrams.pruning import prune_ngrams
from sstream.lang.subwords import WORD_EDGE
from sstream.lattice.lattice import Lattice
from sstream.lattice.neural_rescore import Interpolation, interpolate
from sstream.lattice.paths import prune
from sstream.lattice.rescore import WordScorer, expand, replace_lm
from sstream.lattice.size_cap import arc_cap, within_cap
from sstream.models import parts
from sstream.models.model import AnyModel, Model, NewPart, Part
from sstream.progress import note, some
from sstream.recognisers.hypothesis import Hypothesis

RESCORING_LMS: tuple[Part[Any], ...] = Model.rescoring_lm, Model.neural_lm
NEURAL_WEIGHT = 0.5
MAX_GRAPH_NGRAMS = 1_000_000  # Compiling takes up to 5 KB for each.


def read_rescoring_lms(paths: Sequence[str | os.PathLike[str]], encoding: str | None) -> list[NewPart]:
    """Read ARPA files and the files of `sstream lm --neural` as parts of a model."""
    found: list[NewPart] = []
    for path in map(Path, paths):
        if parts.is_part_file(path):
            found.append(NewPart(Model.neural_lm.name, parts.read_neural_lm_file(path)))
        else:
            found.append(Model.rescoring_lm.of(read_arpa(path, encoding)))
        if len({part.name for part in found}) < len(found):
            raise InputError(f"{path} is one too many: rescoring takes one ARPA model, one neural one, or one of each")
    return found


def with_rescoring_lms(model: AnyModel, lms: Sequence[NewPart], folder: Location) -> AnyModel:
    """Return the model with `lms` as its rescoring models. Each is written under `folder`, named by its hash.

    The whole of a language model that was pruned for the graph stays, unless `lms` has an n-gram.
    """
    model = model.without(Model.neural_lm) if _has_pruned_lm(model) else model.without(*RESCORING_LMS)
    for part in lms:
        model = model.with_parts(folder / sha256(part.tensors.encode())[:16], part)
    return model


def with_lm_for_graph(folder: Location, model: AnyModel, lm: NgramModel) -> tuple[AnyModel, NgramModel]:
    """Prune a language model that is too large for a graph, and make the whole of it the model's rescoring n-gram."""
    if (count := len(lm.automaton.word)) <= MAX_GRAPH_NGRAMS:
        return model, lm
    note(f"The language model has {count:,} n-grams, so the graph gets the best {MAX_GRAPH_NGRAMS:,}, and all rescore")
    if not model.has(Model.rescoring_lm):
        whole = Model.rescoring_lm.of(lm)
        whole.tensors.info["is_pruned_in_graph"] = True
        model = model.with_parts(folder, whole)
    return model, prune_ngrams(lm, MAX_GRAPH_NGRAMS)


def _has_pruned_lm(model: Model) -> bool:
    return model.has(Model.rescoring_lm) and "is_pruned_in_graph" in model.tensors(Model.rescoring_lm).info


def is_over_subwords(lm: NewPart) -> bool:
    return any(word.startswith(WORD_EDGE) for word in lm.tensors.info["words"])


def check_vocabulary(lms: Sequence[NewPart], words: Sequence[str], are_subwords: bool = False) -> None:
    """Tell which of the recogniser's `words` the language models lack."""
    for part in lms:
        if are_subwords and not is_over_subwords(part):
            raise InputError(
                "the recogniser has a vocabulary of subwords, and the rescoring language model has words: "
                "train one with `sstream lm --subwords MODEL`"
            )
        known = part.tensors.info["words"]
        ids = match_words(words, known, range(len(known)))
        unknown = [word for word, number in zip(words, ids, strict=True) if number == UNKNOWN_ID]
        if len(unknown) == len(words):
            raise InputError("the rescoring language model has no word in common with the recogniser")
        if unknown:
            note(f"{len(unknown)} words are not in the rescoring language model, and count as <unk>: {some(unknown)}")


def rescoring_hashes(model: Model) -> dict[str, str | None]:
    return {part.name: model.part_hash(part) for part in RESCORING_LMS if model.has(part)}


class Rescorer:
    """Rescores lattices. The n-gram replaces the graph's language model, and the neural model is interpolated in."""

    def __init__(self, model: Model) -> None:
        words, self._scales = model.graph.words, model.scales
        self._first_pass = WordScorer.for_words(model.lm, words, as_in_graph=True)
        self._ngram = WordScorer.for_words(model.rescoring_lm, words) if model.has(Model.rescoring_lm) else None
        self._neural = None
        if model.has(Model.neural_lm):
            self._neural = Interpolation(model.neural_lm, model.neural_lm.ids(words), NEURAL_WEIGHT)

    @classmethod
    def of(cls, model: Model) -> Rescorer | None:
        """Return the model's rescorer, or None if it has no rescoring language model."""
        return cls(model) if rescoring_hashes(model) else None

    def __call__(self, hypothesis: Hypothesis) -> Hypothesis:
        def attempt(lattice: Lattice, beam: float, cap: int) -> Lattice | None:
            return self._rescore(lattice if beam == hypothesis.beam else prune(lattice, self._scales, beam), beam, cap)

        first_pass = hypothesis.lattice
        lattice, beam = within_cap(attempt, first_pass, self._scales, hypothesis.beam, arc_cap(first_pass))
        return replace(hypothesis, lattice=lattice, beam=beam)

    def _rescore(self, lattice: Lattice, beam: float, cap: int) -> Lattice | None:
        """Return the rescored and pruned lattice, or None if it would have more than `cap` arcs."""
        if self._ngram is not None:
            if (replaced := replace_lm(lattice, self._first_pass, self._ngram, cap)) is None:
                return None
            lattice = prune(replaced, self._scales, beam)
        if self._neural is not None:
            if (expanded := expand(lattice, self._ngram or self._first_pass, cap)) is None:
                return None
            lattice = prune(interpolate(*expanded, self._neural, self._scales, beam), self._scales, beam)
        return lattice
