"""Rewrite a decoding graph for sherpa-onnx's search, in which an input label is a column of the scores plus one."""

from __future__ import annotations

import numpy as np

from sstream.fst.fst import Fst
from sstream.lang.lexicon import UNKNOWN
from sstream.models.model import Model
from sstream.ragged import group_offsets

# sherpa-onnx gives no text at all unless its best path is complete, so a path may end anywhere at this cost.
_UNFINISHED_COST = 50.0
_MOST_WAITING_WORDS = 1  # A second one waits only if a word lasts no longer than a frame.


def graph_of_tokens(model: Model, column_of_pdf: np.ndarray) -> Fst:
    """Return a CTC model's graph, for which sherpa-onnx joins the tokens into text."""
    fst = _with_tuned_costs(model)
    labels = fst.arcs["ilabel"]
    fst.arcs["ilabel"] = np.where(labels > 0, column_of_pdf[model.hmm.transitions.pdf[labels]] + 1, 0)
    return _ending_anywhere(fst)


def graph_of_words(model: Model) -> Fst:
    """Return a graph for which sherpa-onnx lists the words. The scores are a blank, every pdf, and every pdf again.

    sherpa-onnx reports a word only from an arc whose input label is neither epsilon nor that of the arc before. So
    words are moved off the epsilon arcs, and an arc with a word takes its score from the second copy of its pdf.
    """
    fst = _with_tuned_costs(model)
    if model.graph.words[-1] == UNKNOWN:  # Nothing there can spell a word from its phones.
        fst = fst._replace(arcs=fst.arcs[fst.arcs["olabel"] != len(model.graph.words) - 1])
    fst = without_words_on_epsilons(fst)
    labels, has_word = fst.arcs["ilabel"], fst.arcs["olabel"] > 0
    fst.arcs["ilabel"] = np.where(labels > 0, 2 + model.hmm.transitions.pdf[labels] + model.graph.pdfs * has_word, 0)
    return _ending_anywhere(fst)


def without_words_on_epsilons(fst: Fst) -> Fst:
    """Delay each word of an epsilon arc until an arc with an input label. New states remember the words that wait.

    A path is lost if it ends while a word waits, or if two words must wait at once.
    """
    arcs = fst.arcs[np.argsort(fst.arcs["source"], kind="stable")]
    first, added = group_offsets(arcs["source"], fst.states), []
    waiting: list[tuple[int, tuple[int, ...]]] = []
    numbers: dict[tuple[int, tuple[int, ...]], int] = {}

    def state_for(state: int, words: tuple[int, ...]) -> int:
        if words and (state, words) not in numbers:
            numbers[state, words] = fst.states + len(waiting)
            waiting.append((state, words))
        return numbers[state, words] if words else state

    moved = np.flatnonzero((arcs["ilabel"] == 0) & (arcs["olabel"] > 0))
    targets = [state_for(target, (word,)) for target, word in arcs[["target", "olabel"]][moved].tolist()]
    for source, (state, words) in enumerate(waiting, fst.states):  # The list grows meanwhile.
        for _, target, label, word, cost in arcs[first[state] : first[state + 1]].tolist():
            queue = (*words, word) if word else words
            given, rest = (queue[0], queue[1:]) if label else (0, queue)
            if len(rest) <= _MOST_WAITING_WORDS:
                added.append((source, state_for(target, rest), label, given, cost))
    arcs["target"][moved], arcs["olabel"][moved] = targets, 0
    return fst.with_arcs([arcs, np.array(added, arcs.dtype)], len(waiting))


def _with_tuned_costs(model: Model) -> Fst:
    """Add the word penalty, in units in which the graph has the scale 1."""
    fst, scales = model.graph.to_fst(), model.scales
    fst.arcs["cost"] += scales.word_penalty / scales.graph * (fst.arcs["olabel"] > 0)
    return fst


def _ending_anywhere(fst: Fst) -> Fst:
    return fst._replace(final=np.minimum(fst.final, _UNFINISHED_COST))
