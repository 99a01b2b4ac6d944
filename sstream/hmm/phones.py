"""The phone set. Phones are word-position-dependent, which is how word boundaries are found in lattices."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shard_tools.errors import InputError
from sstream.lang.lexicon import EPSILON, GARBAGE, SILENCE

SILENCE_COST = math.log(2)  # after any word, silence is as likely as none

POSITIONS = "nonword", "begin", "end", "internal", "singleton"
NONWORD, BEGIN, END, INTERNAL, SINGLETON = POSITIONS
_SUFFIXES = {BEGIN: "_B", END: "_E", INTERNAL: "_I", SINGLETON: "_S"}


@dataclass(frozen=True)
class Phones:
    """Names such as `SIL` and `AA_B`, and each one's position in the word. Phone 0 is "no phone"."""

    names: tuple[str, ...]
    positions: tuple[str, ...]

    @classmethod
    def from_bases(cls, bases: Iterable[str]) -> Phones:
        """Build the phone set: optional silence, and the four word positions of each base phone, `SIL` and `SPN`."""
        phones = [(EPSILON, NONWORD), (SILENCE, NONWORD)]
        for base in dict.fromkeys([SILENCE, GARBAGE, *bases]):
            phones += [(base + suffix, position) for position, suffix in _SUFFIXES.items()]
        return cls(*zip(*phones, strict=True))

    @property
    def silence(self) -> int:
        """The id of the optional silence phone between words."""
        return self.positions.index(NONWORD, 1)

    @cached_property
    def bases(self) -> tuple[str, ...]:
        """Each phone's name without its position suffix. Phone 0, the context past an utterance's ends, is silence."""
        pairs = zip(self.names[1:], self.positions[1:], strict=True)
        return (self.names[self.silence], *(name.removesuffix(_SUFFIXES.get(at, "")) for name, at in pairs))

    @cached_property
    def base_ids(self) -> np.ndarray:
        """The id of each phone's base phone, counting from 0."""
        return np.unique(self.bases, return_inverse=True)[1]

    def at(self, *positions: str) -> np.ndarray:
        """Return a mask of the phones that have one of these word positions."""
        return np.isin(self.positions, positions)

    def spell(self, pronunciation: Sequence[str]) -> list[int]:
        """Return the ids of the position-dependent phones for a word's base phones."""
        inner = len(pronunciation) - 2
        positions = [SINGLETON] if inner < 0 else [BEGIN, *[INTERNAL] * inner, END]
        try:
            return [self._ids[base + _SUFFIXES[at]] for base, at in zip(pronunciation, positions, strict=True)]
        except KeyError as error:
            raise InputError(f"the lexicon uses the phone {error}, which the model does not have") from None

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}
