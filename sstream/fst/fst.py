"""A weighted transducer as a list of arcs, and its conversion to and from OpenFst."""

from __future__ import annotations

import struct
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.ragged import group_offsets

ARC = np.dtype([("source", "i4"), ("target", "i4"), ("ilabel", "i4"), ("olabel", "i4"), ("cost", "f4")])

FST_MAGIC = 2125659606
_CONST_HEADER = struct.Struct("<ii5si8siiQqqq")
CONST_STATE = np.dtype(
    [("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("iepsilons", "<u4"), ("oepsilons", "<u4")]
)
CONST_ARC = np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_EXPANDED = 1


class Fst(NamedTuple):
    """A transducer whose `arcs` have the dtype `ARC`. Label 0 is epsilon.

    `final` holds each state's final cost, which is infinite for a state that is not final.
    """

    start: int
    arcs: np.ndarray
    final: np.ndarray

    @property
    def states(self) -> int:
        return len(self.final)

    def with_arcs(self, arcs: Sequence[np.ndarray], new_states: int = 0) -> Fst:
        """Return a copy with the concatenation of `arcs` as its arcs, and `new_states` more non-final states."""
        final = np.append(self.final, np.full(new_states, np.inf, np.float32))
        return Fst(self.start, np.concatenate(arcs), final)


def make_arcs(source: Any, target: Any, ilabel: Any, olabel: Any, cost: Any) -> np.ndarray:
    """Build an array of arcs from columns. Each column is an array, or one value for all arcs."""
    columns = np.broadcast_arrays(source, target, ilabel, olabel, cost)
    arcs = np.empty(columns[0].shape, ARC)
    for name, column in zip(ARC.names or (), columns, strict=True):
        arcs[name] = column
    return arcs


def make_fst(arcs: Sequence[tuple[int, int, int, int, float]], final: dict[int, float]) -> Fst:
    """Build a transducer that starts in state 0, from (source, target, ilabel, olabel, cost) and final costs."""
    table = np.array(arcs, ARC)
    costs = np.full(max(table["target"].max(initial=0), *final) + 1, np.inf, np.float32)
    costs[list(final)] = list(final.values())
    return Fst(0, table, costs)


def encode_fst(fst: Fst) -> bytes:
    """Serialise a transducer in OpenFst's `const` file format."""
    arcs = fst.arcs[np.argsort(fst.arcs["source"], kind="stable")]
    states = np.empty(fst.states, CONST_STATE)
    first = group_offsets(arcs["source"], fst.states)
    states["final"], states["first"], states["arcs"] = fst.final, first[:-1], np.diff(first)
    for side in "io":
        states[f"{side}epsilons"] = np.bincount(arcs["source"][arcs[f"{side}label"] == 0], minlength=fst.states)
    sizes = fst.states, len(arcs)
    header = _CONST_HEADER.pack(FST_MAGIC, 5, b"const", 8, b"standard", 2, 0, _EXPANDED, fst.start, *sizes)
    return header + states.tobytes() + arcs[list(CONST_ARC.names or ())].astype(CONST_ARC).tobytes()


def to_openfst(fst: Fst) -> Any:
    """Convert a transducer to a `kaldifst.StdVectorFst`."""
    import kaldifst

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "const.fst")
        path.write_bytes(encode_fst(fst))
        return kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))


def from_openfst(fst: Any) -> Fst:
    """Convert a `kaldifst` transducer to an `Fst`, without its symbol tables."""
    import kaldifst

    bare = kaldifst.StdVectorFst(fst)
    bare.input_symbols = bare.output_symbols = None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "const.fst")
        if not kaldifst.StdConstFst(bare).write(str(path)):
            raise InputError(f"a graph could not be written to {folder}: is that disk full?")
        data = path.read_bytes()
    *_, start, state_count, arc_count = _CONST_HEADER.unpack_from(data)
    states = np.frombuffer(data, CONST_STATE, state_count, _CONST_HEADER.size)
    arcs = np.frombuffer(data, CONST_ARC, arc_count, _CONST_HEADER.size + states.nbytes)
    return join_fst(start, states["final"], states["arcs"], arcs)


def join_fst(start: int, final: np.ndarray, arc_counts: np.ndarray, arcs: np.ndarray) -> Fst:
    """Build a transducer from OpenFst's tables, in which each state's arcs follow the arcs of the state before."""
    source = np.repeat(np.arange(len(final)), arc_counts)
    return Fst(start, make_arcs(source, arcs["target"], arcs["ilabel"], arcs["olabel"], arcs["cost"]), final.copy())
