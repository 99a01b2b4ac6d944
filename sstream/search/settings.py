"""The settings of the beam search."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from sstream.lattice.lattice import Scales
from sstream.settings import Settings


class SearchSettings(Settings):
    beam: PositiveFloat = 13.0
    """Paths whose cost is this far above the best path's are dropped."""
    lattice_beam: NonNegativeFloat = 6.0
    """Lattices keep the paths whose cost is this close to the best path's."""
    max_active: PositiveInt = 7000
    """The beam tightens to keep about this many states active per frame."""
    acoustic_scale: PositiveFloat = 0.1
    """The scale of the acoustic log-likelihoods during the search."""
    determinize: Literal["words", "phones"] = "words"
    """Lattices keep the best path for each sequence of `words`, or for each sequence of `phones`."""

    @property
    def scales(self) -> Scales:
        return Scales(self.acoustic_scale)
