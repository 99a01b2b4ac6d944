"""The settings of the beam search."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from sstream.lattice.lattice import Scales
from sstream.settings import Settings


class SearchSettings(Settings):
    always_stored = frozenset(["beam", "lattice_beam", "max_active", "acoustic_scale", "determinize"])

    beam: PositiveFloat = Field(default=13.0, description="Paths this far behind the best one are dropped.")
    lattice_beam: NonNegativeFloat = Field(default=6.0, description="Lattices keep paths this close to the best one.")
    max_active: PositiveInt = Field(
        default=7000, description="The beam tightens to keep about this many states a frame."
    )
    acoustic_scale: PositiveFloat = Field(default=0.1, description="The weight of the acoustics while searching.")
    determinize: Literal["words", "phones"] = Field(
        default="words", description="Lattices keep the best path for each sequence of these."
    )

    @property
    def scales(self) -> Scales:
        return Scales(self.acoustic_scale)
