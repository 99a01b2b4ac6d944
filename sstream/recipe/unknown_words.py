"""Let a model with a lexicon write words that the lexicon lacks, if dev shows that this helps."""

from __future__ import annotations

from typing import Any

from shard_tools.storage import Location
from sstream.lang.unknown_words import UnknownWords, with_unknown_unigram
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model, Part
from sstream.progress import note
from sstream.recipe.decoding import dev_wer
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.systems import with_graph
from sstream.steps.vocabulary.new_words import can_pronounce_new_words

_FEW_UNKNOWN_WORDS, _HIGHEST_PROBABILITY = 0.005, 0.2  # as shares of dev's words
_NGRAMS = Model.lm, Model.rescoring_lm


def with_unknown_words(run: Run, inputs: Inputs, model: HybridModel) -> HybridModel:
    """The language models give `<unk>` the share that it has of dev's words."""
    wanted = run.config.vocabulary.unknown_words
    if wanted == "never" or model.has_subwords or not (inputs.given_lexicon or inputs.given_lm):
        return model
    share = inputs.unknown_share_of_dev(model.graph.words)
    if wanted == "auto" and (share < _FEW_UNKNOWN_WORDS or not can_pronounce_new_words(model.lexicon)):
        return model
    words = HybridModel().with_parts_of(model.only(Model.lexicon, Model.lm, Model.rescoring_lm))
    probability = min(max(share, _FEW_UNKNOWN_WORDS), _HIGHEST_PROBABILITY)
    opened = model.with_parts_of(read_hybrid(run.stages.run("unknown-words", _open_vocabulary, words, probability)))
    if model.has(HybridModel.adaptation) and not model.has(HybridModel.adaptation_graph):
        # The GMMs that adapt to speakers keep the closed graph.
        own: dict[Part[Any], Part[Any]] = {
            Model.hmm: HybridModel.adaptation_hmm,
            Model.graph: HybridModel.adaptation_graph,
        }
        opened = opened.with_parts_of(model, own)
    opened = with_graph(run, opened, opened.lexicon, opened.lm)
    if wanted == "always":
        return opened
    before, after = dev_wer(run, "seed, closed vocabulary", model), dev_wer(run, "seed", opened)
    note(
        f"{share:.1%} of dev's words are outside the vocabulary. Spelling such words from their phones takes dev from "
        f"{before:.1f}% to {after:.1f}%, so it is {'kept' if after < before else 'left out'}"
    )
    return opened if after < before else model


def _open_vocabulary(folder: Location, model: HybridModel, probability: float) -> None:
    lms = [part.of(with_unknown_unigram(model.load(part), probability)) for part in _NGRAMS if model.has(part)]
    model.with_parts(folder, Model.unknown_words.of(UnknownWords.train(model.lexicon)), *lms).save(folder)
