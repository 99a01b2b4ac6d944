"""The rows of a decoded layer: a lattice, and what is read off its best path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shard_tools.layer import Row
from sstream.confidence.frames import frame_confidences
from sstream.confidence.homophones import homophone_confidences
from sstream.lattice.codec import encode_lattice
from sstream.lattice.lattice import Lattice
from sstream.lattice.mbr import mbr_words
from sstream.lattice.paths import best_arcs
from sstream.models.model import Model
from sstream.status import Status


@dataclass(frozen=True)
class Hypothesis:
    """One utterance's decoding. `lattice` is word-aligned, and holds the paths within `beam` of the best."""

    lattice: Lattice
    beam: float
    status: Status = Status.OK

    def to_row(self, model: Model) -> Row:
        scales, symbols = model.scales, model.symbols
        lattice, new_words = symbols.whole_words(self.lattice, scales)
        arcs = best_arcs(lattice, lattice.costs(scales))
        path = lattice.take(arcs, np.arange(len(arcs)), np.arange(1, len(arcs) + 1))
        spoken = np.flatnonzero(path.word)
        starts, ends = path.first_label[spoken], path.first_label[spoken + 1]
        confidences = by_sound = mbr_words(lattice, scales, arcs).confidences
        if model.hmm.topology.spells_words:  # There are no homophones, and a word ends with its last token.
            tokens = np.flatnonzero(model.hmm.is_speech[path.labels])
            ends = tokens[np.searchsorted(tokens, ends) - 1] + 1
        elif not symbols.are_subwords:
            ids = np.append(model.homophone_ids, np.arange(len(new_words), dtype=np.int32) + len(symbols.words))
            by_sound = homophone_confidences(lattice, scales, ids, arcs)
        return {
            "status": Status.EMPTY if self.status == Status.OK and not len(spoken) else self.status,
            "alignment": path.labels,
            "words": symbols.names(path.word[spoken], new_words),
            "word_starts": starts.astype(np.int32),
            "word_ends": ends.astype(np.int32),
            "word_confidences": confidences.astype(np.float32),
            "sound_confidences": by_sound.astype(np.float32),
            "frame_confidences": frame_confidences(lattice, scales, model.hmm.transitions.pdf, path.labels),
            "lattice_beam": self.beam,
            "lattice": encode_lattice(self.lattice),
        }
