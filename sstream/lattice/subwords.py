"""Join the subwords on a lattice's arcs into words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sstream.lang.subwords import WORD_EDGE
from sstream.lattice.lattice import Lattice, Scales, assemble
from sstream.lattice.paths import ROUNDING, best_costs
from sstream.ragged import group_offsets, offsets, ranges

_BEAM = 8.0  # At 12, joining takes up to ten times as long, and a word's confidence moves by under 0.01 on average.
_MAX_GROWTH = 4  # the most partial words of one length, as a multiple of the lattice's arcs


def join_subwords(lattice: Lattice, pieces: Sequence[str], scales: Scales) -> tuple[Lattice, list[str]]:
    """Return a lattice with one arc for each word or silence, and its words, which are numbered after `pieces`.

    Each path keeps its cost under `scales`, although the word penalty is then paid once for a word and not for each
    piece. Words whose best path is far behind the lattice's best are dropped.
    """
    used = np.unique(lattice.word)
    continues = np.isin(lattice.word, [number for number in used if number and pieces[number][0] != WORD_EDGE])
    runs = _word_runs(lattice, continues, lattice.costs(scales))
    letters = np.full(used[-1] + 1, "", object)  # Summing an array of strings joins them.
    letters[used] = [pieces[number].replace(WORD_EDGE, "") if number else "" for number in used]
    spellings = np.concatenate([letters[lattice.word[run]].sum(axis=1) for run in runs]).tolist()
    new_words = [word for word in dict.fromkeys(spellings) if word]
    numbers = {"": 0} | {word: number for number, word in enumerate(new_words, len(pieces))}
    words = np.fromiter(map(numbers.__getitem__, spellings), np.int32, len(spellings))
    arcs = np.concatenate([run.ravel() for run in runs])
    lengths = np.concatenate([np.full(len(run), run.shape[1]) for run in runs])
    first = offsets(lengths)
    source, target = lattice.source[arcs[first[:-1]]], lattice.target[arcs[first[1:] - 1]]
    charged = lattice._replace(graph_cost=lattice.graph_cost + scales.word_penalty * continues)
    joined = assemble(charged.merge_runs(arcs, first, source, target, words), lattice.states - 1)
    assert joined is not None
    return joined, new_words


def _word_runs(lattice: Lattice, continues: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
    """Return the paths that make one word or silence, as a matrix of arcs for each length."""
    forward, backward = best_costs(lattice, costs)
    inner, starting = np.flatnonzero(continues), np.flatnonzero(~continues)
    first_inner = group_offsets(lattice.source[inner], lattice.states)
    ends_word = np.zeros(lattice.states, bool)
    ends_word[lattice.source[starting]] = ends_word[-1] = True
    runs, paths, spent = [], starting[:, None], forward[lattice.source[starting]] + costs[starting]
    while len(paths):
        state = lattice.target[paths[:, -1]]
        if ends_word[state].any():
            runs.append(paths[ends_word[state]])
        degrees = np.diff(first_inner)[state]
        origin, arc = np.repeat(np.arange(len(paths)), degrees), inner[ranges(first_inner[state], degrees)]
        spent = spent[origin] + costs[arc]
        total = spent + backward[lattice.target[arc]]
        kept = np.argsort(total, kind="stable")[: _MAX_GROWTH * lattice.arcs]
        kept = kept[total[kept] <= backward[0] + _BEAM + ROUNDING]
        paths, spent = np.column_stack([paths[origin[kept]], arc[kept]]), spent[kept]
    return runs
