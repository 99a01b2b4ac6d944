"""Add confidently decoded text to a language model that the run made itself, if dev agrees."""

from __future__ import annotations

import numpy as np

from shard_tools.layer import Layer
from sstream.confidence.columns import column, confidence_counts
from sstream.confidence.histogram import Threshold
from sstream.lang.ngrams.subword_lm import with_words_of
from sstream.lang.sentences import number_words
from sstream.layers.info import LayerInfo
from sstream.models.folder import as_hybrid
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoding import tune
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.systems import with_graph
from sstream.status import Status
from sstream.steps.score import score_layer

_SUREST_SHARE = 0.5
_MAX_HOURS = 1000


def with_decoded_text(run: Run, inputs: Inputs, name: str, model: Model, labels: Layer) -> Model:
    """Only a model of subwords can gain: with a closed vocabulary, the decoded text has no new word."""
    if not model.has_subwords or model.has(Model.rescoring_lm):
        return model
    text = number_words(inputs.lm_sentences(_surest_sentences(labels)))
    grown = with_graph(run, as_hybrid(model), *with_words_of(text, model.lexicon, model.lm.order))
    before, after = (score_layer(tune(run, name, each)[1]) for each in (model, grown))
    # Words that the teacher made up can take the place of nearly right spellings, which only the CER shows.
    helps = after.wer < before.wer and after.cer <= before.cer
    note(
        f"Decoded text in the language model takes dev from {before.wer:.1f}% to {after.wer:.1f}% WER, "
        f"and from {before.cer:.1f}% to {after.cer:.1f}% CER, so it is {'kept' if helps else 'left out'}"
    )
    return grown if helps else model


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
