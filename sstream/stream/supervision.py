"""What sequence training needs of each utterance, made from stored lattices as the stream reads them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from shard_tools.layer import Layer, LayerShard
from sstream.criteria.ctc import TokenArc
from sstream.hmm.hmm import Hmm
from sstream.hmm.phone_lattice import PhoneLattice, phone_lattice
from sstream.hmm.phone_lm import PhoneLm
from sstream.hmm.splitting import Numerator, split
from sstream.hmm.topologies.ctc import blank_label
from sstream.lattice.codec import decode_lattice
from sstream.lattice.frame_costs import label_costs
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.paths import prune
from sstream.layers.info import AlignmentInfo


class Supervised(Protocol):
    """One utterance's supervision."""

    def cut(self, first: int, end: int) -> Any:
        """Return the supervision that a batch holds for the output frames from `first` up to `end`."""

    def stretched(self, outputs: int) -> Supervised:
        """Return the supervision of the utterance with its last sound extended to `outputs` frames in all."""


class Supervision(Protocol):
    @property
    def layer(self) -> Layer: ...

    def read(self, rows: LayerShard, number: int, pace: float, outputs: int) -> Supervised | None:
        """Read one utterance's supervision from the layer's rows. A frame of the layer lasts `pace` output frames."""


class LatticePair(NamedTuple):
    """Competing hypotheses, and the reference if there is one. These are never cut or stretched."""

    denominator: Lattice
    numerator: Lattice | None

    def cut(self, first: int, end: int) -> LatticePair:
        return self

    def stretched(self, outputs: int) -> LatticePair:
        raise ValueError("lattices of competing hypotheses cannot be stretched")


@dataclass(frozen=True)
class WholeLattices:
    """Supervision for the lattice-based criteria. A decoded layer has no reference lattices."""

    layer: Layer

    def read(self, rows: LayerShard, number: int, pace: float, outputs: int) -> LatticePair | None:
        columns = rows.table.column_names
        stored = (rows.bulky(name, number) if name in columns else None for name in ("lattice", "numerator"))
        denominator, numerator = (decode_lattice(data) if data else None for data in stored)
        return None if denominator is None else LatticePair(denominator, numerator)


class _TokenLattice(NamedTuple):
    """A whole utterance's token sequences. They have no times, so cutting and stretching leave them as they are."""

    arcs: list[TokenArc]

    def cut(self, first: int, end: int) -> list[TokenArc]:
        return self.arcs

    def stretched(self, outputs: int) -> _TokenLattice:
        return self


@dataclass(frozen=True)
class TokenLattices:
    """Supervision for CTC: a CTC model's own lattices, pruned to `beam`, with the costs of their language model."""

    layer: Layer
    hmm: Hmm
    lm_scale: float
    beam: float

    def read(self, rows: LayerShard, number: int, pace: float, outputs: int) -> _TokenLattice | None:
        if (data := rows.bulky("lattice", number)) is None:
            return None
        scales, transitions = AlignmentInfo.of(self.layer).scales, self.hmm.transitions
        lattice = prune(decode_lattice(data), scales, self.beam)
        # The loss does not scale the network's scores, so the language model's are scaled the other way.
        costs = lattice.costs(scales._replace(acoustic=0)) * self.lm_scale / scales.acoustic
        is_token = transitions.starts_phone & (transitions.pdf != transitions.pdf[blank_label(transitions)])
        arcs = zip(
            lattice.source.tolist(),
            lattice.target.tolist(),
            np.split(lattice.labels, lattice.first_label[1:-1]),
            costs.tolist(),
            strict=True,
        )
        return _TokenLattice(
            [
                TokenArc(source, target, transitions.pdf[labels[is_token[labels]]].tolist(), cost)
                for source, target, labels, cost in arcs
            ]
        )


class Splitting(NamedTuple):
    tolerance: int
    lm_scale: float
    beam: float
    smart: bool


class _Splittable(NamedTuple):
    lattice: PhoneLattice
    splitting: Splitting

    def cut(self, first: int, end: int) -> Numerator:
        return split(self.lattice, first, end, self.splitting.tolerance, self.splitting.lm_scale, self.splitting.smart)

    def stretched(self, outputs: int) -> _Splittable:
        return self._replace(lattice=self.lattice.stretched(outputs))


@dataclass(frozen=True)
class Numerators:
    """Supervision for LF-MMI. `hmm` is the HMM that made the layer, and `lm` is the denominator's phone n-gram.

    `root_phones` is the table of that name of the HMM in training, which `lm` is over.
    """

    layer: Layer
    hmm: Hmm
    lm: PhoneLm
    root_phones: np.ndarray
    splitting: Splitting

    def read(self, rows: LayerShard, number: int, pace: float, outputs: int) -> _Splittable | None:
        if (data := rows.bulky("lattice", number)) is None:
            return None
        scales, smart = self._scales, self.splitting.smart
        lattice = prune(decode_lattice(data), scales, self.splitting.beam)
        exact = rows.bulky("frame_costs", number) if smart and "frame_costs" in rows.table.column_names else None
        costs = label_costs(lattice, exact, self.hmm.transitions.pdf)
        phones = phone_lattice(lattice, costs, scales, self._started_phone, self.lm, pace, outputs)
        return None if phones is None else _Splittable(phones, self.splitting)

    @cached_property
    def _scales(self) -> Scales:
        return AlignmentInfo.of(self.layer).scales

    @cached_property
    def _started_phone(self) -> np.ndarray:
        """For each transition id, the root phone that it starts, or -1 if it starts none."""
        transitions = self.hmm.transitions
        return np.where(transitions.starts_phone, self.root_phones[transitions.phone], -1)
