"""Let the language model learn from the untranscribed speech: add the surest decoded text to it, if dev agrees."""

from __future__ import annotations

import numpy as np

from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.confidence.columns import column, confidence_counts
from sstream.confidence.histogram import Threshold
from sstream.lang.lexicon import letter_case_of
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.interpolation import best_mixture, interpolate_ngrams
from sstream.lang.ngrams.model import UNKNOWN_ID, NgramModel, build_model
from sstream.lang.ngrams.subword_lm import with_words_of
from sstream.lang.ngrams.trigram import MAX_VOCABULARY, min_count_for
from sstream.lang.sentences import number_words
from sstream.layers.info import LayerInfo
from sstream.models.folder import as_hybrid, read_model
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoding import tune
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.systems import with_graph
from sstream.recognisers import recogniser_for
from sstream.status import Status
from sstream.steps.score import score_layer
from sstream.steps.vocabulary.new_words import with_pronunciations

_SUREST_SHARE = 0.5
_MAX_HOURS = 1000
_WORTH_A_NEW_GRAPH, _HIGHEST_WEIGHT = 0.99, 0.9  # The first is a share of the perplexity on dev.


def with_decoded_text(run: Run, inputs: Inputs, name: str, model: Model, labels: Layer) -> Model:
    if not run.config.vocabulary.decoded_text or not model.has(Model.graph):
        return model
    if model.has_subwords:
        grown = _trained_again(run, inputs, as_hybrid(model), labels)
    else:
        grown = _interpolated(run, inputs, model, labels)
    if grown is None:
        return model
    before, after = (score_layer(tune(run, name, each)[1]) for each in (model, grown))
    # Words that the teacher made up can take the place of nearly right spellings, which only the CER shows.
    helps = after.wer < before.wer and after.cer <= before.cer
    note(
        f"Decoded text in the language model takes dev from {before.wer:.1f}% to {after.wer:.1f}% WER, "
        f"and from {before.cer:.1f}% to {after.cer:.1f}% CER, so it is {'kept' if helps else 'left out'}"
    )
    return grown if helps else model


def _trained_again(run: Run, inputs: Inputs, model: HybridModel, labels: Layer) -> Model | None:
    """A model of subwords has a language model that the run made itself, so that can be trained on more text."""
    if model.has(Model.rescoring_lm):
        return None
    text = number_words(inputs.lm_sentences(_surest_sentences(labels)))
    return with_graph(run, model, *with_words_of(text, model.lexicon, model.lm.order))


def _interpolated(run: Run, inputs: Inputs, model: Model, labels: Layer) -> Model | None:
    """Mix a trigram of the decoded text into a model of words. Return None if that would predict dev no better."""
    normalize, in_case = (
        inputs.text.normalizer(model.lexicon.entries, keep_case=True),
        letter_case_of(model.graph.words[1:]),
    )
    spoken = (
        [model.lexicon.find(word) or in_case(word) for word in normalize(each)] for each in _surest_sentences(labels)
    )
    if not (sentences := list(filter(None, inputs.held_out.removed_from(spoken)))):
        return None
    words, ids = text = number_words(sentences, None, MAX_VOCABULARY)
    only_heard = np.arange(len(words)) > UNKNOWN_ID
    decoded = build_model(words, kneser_ney.estimate(ids, len(words), 3, min_count_for(text), only_heard))
    weight, perplexity = best_mixture(model.lm, decoded, list(inputs.transcripts("dev")))
    if perplexity > _WORTH_A_NEW_GRAPH:
        return None
    mixed = read_model(run.stages.run("graph", _mix_in, model, decoded, round(min(weight, _HIGHEST_WEIGHT), 3)))
    return model.with_parts_of(mixed)


def _mix_in(folder: Location, model: Model, decoded: NgramModel, weight: float) -> None:
    if model.has(Model.rescoring_lm):
        model = model.with_parts(folder, Model.rescoring_lm.of(interpolate_ngrams(model.rescoring_lm, decoded, weight)))
    lexicon = with_pronunciations(model.lexicon, decoded.words, model)
    recogniser_for(model).with_graph(folder, lexicon, interpolate_ngrams(model.lm, decoded, weight))


def _surest_sentences(labels: Layer) -> list[list[str]]:
    """A layer without confidences has true transcripts, which are all taken."""
    has_confidences = "word" in LayerInfo.of(labels).confidences
    lowest = (
        Threshold.top(confidence_counts(labels, "word", "sentence"), _SUREST_SHARE).confidence if has_confidences else 0
    )
    columns, corpus = ["status", "words", *([column("word")] if has_confidences else [])], labels.corpus
    shards = corpus.shards[:: int(corpus.seconds / 3600 / _MAX_HOURS) + 1]
    rows = (row for shard in shards for row in labels.read(shard, *columns).table.to_pylist())
    return [
        row["words"]
        for row in rows
        if row["status"] == Status.OK and row["words"] and np.mean(row.get(column("word"), 1)) >= lowest
    ]
