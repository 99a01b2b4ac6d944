"""Word confidence for acoustic training, in which homophones count as one word.

If "O" and "OH" sound the same, each gets half of the posterior however clear the speech is. Selection by confidence
would drop both, although their frame targets are right, and the network would never be trained on that sound. Layers
store this confidence under the name `sound`.
"""

from collections.abc import Sequence

import numpy as np

from sstream.lang.lexicon import Lexicon
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.mbr import mbr_words


def homophone_ids(words: Sequence[str], lexicon: Lexicon) -> np.ndarray:
    """Map each word's id to the first id that has the same set of pronunciations.

    A word with no pronunciation, such as `<eps>`, keeps its own id.
    """
    first: dict[object, int] = {}
    sounds = (frozenset(p.phones for p in lexicon.entries.get(word, ())) or word for word in words)
    return np.array([first.setdefault(sound, number) for number, sound in enumerate(sounds)], np.int32)


def homophone_confidences(lattice: Lattice, scales: Scales, ids: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Return the MBR confidences of the words on the arcs `path`, with words renumbered by `homophone_ids`."""
    return mbr_words(lattice._replace(word=ids[lattice.word]), scales, path).confidences
