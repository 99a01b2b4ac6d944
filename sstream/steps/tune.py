"""Choose the acoustic scale and word penalty on the lattices of a development set."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import scipy.ndimage

from shard_tools.layer import Layer
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.lang.subwords import join_pieces
from sstream.lattice.codec import decode_lattice
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import best_arcs
from sstream.layers.info import DecodedInfo
from sstream.layers.spoken_words import SpokenWords
from sstream.models.model import Model
from sstream.steps.rescore import rescore_layer
from sstream.steps.score import count_errors, score_words

_LM_WEIGHTS = (4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 18, 20, 24)  # for an acoustic scale of 0.1 in the search
_WORD_PENALTIES = (-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)


def tune_layer(place: Place, model: Model, dev: Layer, cluster: Cluster, title: str = "Tuning scales") -> Layer:
    """Write the decoded layer `dev` again, under the scales that give it the fewest errors."""
    return rescore_layer(place, replace(model, scales=tune_scales(dev, model)), dev, cluster, title)


def tune_scales(dev: Layer, model: Model) -> Scales:
    """Return the grid point with the lowest WER, smoothed over its neighbours, since a small set is noisy.

    A model of subwords takes the lowest sum of WER and CER. The WER alone favours a heavy language model, which puts
    known words in the place of nearly right spellings.
    """
    usual = DecodedInfo.of(dev).search.scales
    grid = [Scales(10 * usual.acoustic / lm, 1.0, penalty) for lm, penalty in product(_LM_WEIGHTS, _WORD_PENALTIES)]
    reader = SpokenWords(dev)
    errors, lengths, cased = np.zeros((len(grid), 2)), np.zeros(2), set(DecodedInfo.of(dev).cased_words)
    for shard in dev.corpus.shards:
        rows = dev.read(shard, "lattice")
        for number, (reference, _) in enumerate(reader.with_transcripts(shard)):
            if reference is not None and (data := rows.bulky("lattice", number)):
                errors += _errors_over_grid(decode_lattice(data), reference, model, reader, cased, grid)
                whole = score_words(reference, reference, cased)
                lengths += whole.words, whole.characters
    words_per_character = lengths[0] / max(lengths[1], 1)
    costs = errors[:, 0] + words_per_character * errors[:, 1]
    smooth = scipy.ndimage.gaussian_filter(costs.reshape(len(_LM_WEIGHTS), -1), sigma=1, mode="nearest").ravel()
    off_default = [abs(scales.acoustic - usual.acoustic) + abs(scales.word_penalty) for scales in grid]
    return grid[np.lexsort((off_default, smooth.round(6)))[0]]


def _errors_over_grid(
    lattice: Lattice, reference: list[str], model: Model, reader: SpokenWords, cased: set[str], grid: list[Scales]
) -> list[tuple[int, int]]:
    """Return the word errors under each of the scales, and for a model of subwords the character errors."""
    symbols = model.symbols
    lattice, new_words = symbols.spell_unknown_words(lattice)

    @cache
    def errors(path: tuple[int, ...]) -> tuple[int, int]:
        names = symbols.names(path, new_words)
        heard = [word for word, _ in reader.normalize(join_pieces(names) if symbols.are_subwords else names)]
        characters = score_words(reference, heard, cased).character_errors if symbols.are_subwords else 0
        return sum(count_errors(reference, heard, cased)), characters

    return [errors(tuple(lattice.word[best_arcs(lattice, lattice.costs(scales))].tolist())) for scales in grid]
