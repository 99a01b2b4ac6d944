"""A recogniser whose language model favours one text, but can still say what the text does not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shard_tools.storage import Location
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import SPECIAL_WORDS, UNKNOWN_ID, build_model
from sstream.lang.sentences import number_words
from sstream.models.model import Model
from sstream.recognisers import recogniser_for
from sstream.recognisers.rescorer import RESCORING_LMS
from sstream.steps.vocabulary.new_words import with_pronunciations

_COMMON_WORDS = 5000
_UNKNOWN_PROBABILITY = 0.05  # Only a CTC model can spell out an unknown word.
_LATTICE_BEAM = 1.0  # Only the best path is used.


def biased_model(folder: Location, model: Model, texts: Sequence[list[str]]) -> Model:
    """Save the model with a trigram of `texts`. Half of the unigram's weight goes to the model's own commonest words.

    A model that takes no graph is saved as it is.
    """
    recogniser = recogniser_for(model.without(*RESCORING_LMS))
    if not recogniser.takes_graph:
        return model.save(folder)
    words = [word for text in texts for word in text]
    own = recogniser.lexicon
    common = _common_words(model)
    lexicon = (own if own.subwords else with_pronunciations(own, words, model)).restricted([*words, *common])
    vocabulary, ids = number_words(texts, lexicon)
    tables = kneser_ney.estimate(ids, len(vocabulary), 3)
    if common:
        costs = np.array([common.get(word.casefold(), math.inf) for word in vocabulary])
        tables[0].logprob[:] = np.logaddexp(tables[0].logprob, -costs) - math.log(2)
    tables[0].logprob[UNKNOWN_ID] = math.log(_UNKNOWN_PROBABILITY)
    biased = recogniser.with_graph(folder, lexicon, build_model(vocabulary, tables))
    search = biased.search.changed(lattice_beam=_LATTICE_BEAM, determinize="words")
    return replace(biased, search=search).save(folder)


def _common_words(model: Model) -> dict[str, float]:
    """Return the likeliest words of the model's language model, with their unigram costs."""
    if not model.has(Model.lm) or model.has_subwords:
        return {}
    costs = model.lm.unigram_costs()
    likeliest = np.argsort(costs, kind="stable")[:_COMMON_WORDS]
    return {model.lm.words[number].casefold(): costs[number] for number in likeliest if number >= len(SPECIAL_WORDS)}
