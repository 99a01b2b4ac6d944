"""Add confidently decoded text to a language model that the run made itself, if dev agrees."""

from __future__ import annotations

from itertools import chain

import numpy as np

from shard_tools.layer import Layer
from sstream.confidence.columns import column, confidence_counts
from sstream.confidence.histogram import Threshold
from sstream.lang.sentences import number_words
from sstream.lang.subword_lm import train_piece_lm
from sstream.models.layer_info import LayerInfo
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoding import dev_wer
from sstream.recipe.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.systems import with_graph
from sstream.status import Status

_SUREST_SHARE = 0.5
_MAX_HOURS = 1000


def with_decoded_text(run: Run, inputs: Inputs, name: str, model: Model, labels: Layer) -> Model:
    """Only a model of subwords can gain: with a closed vocabulary, the decoded text has no new word."""
    if not model.has_subwords or model.has(Model.rescoring_lm):
        return model
    text = number_words(chain(inputs.lm_sentences(), _surest_sentences(labels)))
    grown = with_graph(run, model, model.lexicon, train_piece_lm(text, model.lexicon, model.lm.order))
    before, after = dev_wer(run, name, model), dev_wer(run, name, grown)
    outcome = "so it is kept" if after < before else "so it is left out"
    note(f"Decoded text in the language model takes dev from {before:.1f}% to {after:.1f}% WER, {outcome}")
    return grown if after < before else model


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
