"""Read OpenFst's binary files: the header that graphs and lattices share, and whole graphs."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from sstream.fst.fst import CONST_ARC, CONST_STATE, FST_MAGIC, Fst, join_fst
from sstream.kaldi.binary import Reader, open_reader
from sstream.kernel import int64, kernel
from sstream.ragged import ranges

_HAS_SYMBOLS = 1, 2
_IS_ALIGNED = 4
_ALIGNMENT = 16


class Header(NamedTuple):
    kind: str
    arc_type: str
    aligned: bool
    start: int
    states: int
    arcs: int


def read_header(reader: Reader) -> Header:
    """Read an FST's header, and skip its symbol tables."""
    if reader.unpack("<i") != (FST_MAGIC,):
        raise reader.error("this is not an OpenFst file")
    kind, arc_type = _string(reader), _string(reader)
    version, flags, _, start, states, arcs = reader.unpack("<iiQqqq")
    for flag in _HAS_SYMBOLS:
        if flags & flag:
            _skip_symbols(reader)
    return Header(kind, arc_type, bool(flags & _IS_ALIGNED) or version == 1, start, states, arcs)


def read_fst(path: str | os.PathLike[str]) -> Fst:
    with open_reader(path) as reader:
        header = read_header(reader)
        if header.arc_type != "standard" or header.kind not in ("const", "vector"):
            raise reader.error(f"expected a const or vector FST of standard arcs, not {header.kind} {header.arc_type}")
        final, counts, arcs = _read_const(reader, header) if header.kind == "const" else _read_vector(reader)
        if counts.sum() != len(arcs) or not 0 <= header.start < len(final):
            raise reader.error("the graph is empty or damaged")
        has_negative = any((arcs[field] < 0).any() for field in ("target", "ilabel", "olabel"))
        if has_negative or (arcs["target"] >= len(final)).any():
            raise reader.error("an arc of the graph leads nowhere, or has a negative label")
        return join_fst(header.start, final, counts, arcs)


def _read_const(reader: Reader, header: Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def table(dtype: np.dtype, count: int) -> np.ndarray:
        if header.aligned:
            reader.read(-reader.stream.tell() % _ALIGNMENT)
        return reader.array(dtype, count)

    states = table(CONST_STATE, header.states)
    return states["final"], states["arcs"], table(CONST_ARC, header.arcs)


def _read_vector(reader: Reader) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the final costs, arc counts and arcs of a vector FST.

    The file stores each state as its final cost, a 64-bit count of arcs, and the arcs.
    """
    values = np.frombuffer(reader.stream.read(), "<i4")
    starts, whole = _find_states(values)
    if not whole:
        raise reader.error("the file is cut short")
    counts = values[starts + 1]
    return (values[starts].view("<f4"), counts, values[ranges(starts + 3, 4 * counts.astype(np.int64))].view(CONST_ARC))


@kernel
def _find_states(values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the offset of each state in `values`, and whether the last state ends exactly at the end."""
    starts, count, at = np.empty(len(values) // 3, np.int64), 0, 0
    while at + 3 <= len(values) and values[at + 1] >= 0:
        starts[count] = at
        count += 1
        at += 3 + 4 * int64(values[at + 1])
    return starts[:count], at == len(values)


def _string(reader: Reader) -> str:
    return reader.read(*reader.unpack("<i")).decode(errors="replace")


def _skip_symbols(reader: Reader) -> None:
    reader.unpack("<i")
    _string(reader)
    for _ in range(reader.unpack("<qq")[1]):
        _string(reader)
        reader.unpack("<q")
