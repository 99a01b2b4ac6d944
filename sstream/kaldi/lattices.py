"""Archives of Kaldi lattices: compact or not, binary or text."""

from __future__ import annotations

import math
import os
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sstream.fst.fst import FST_MAGIC
from sstream.kaldi.binary import Reader, open_reader
from sstream.kaldi.openfst import read_header
from sstream.lattice.lattice import Lattice, assemble
from sstream.ragged import offsets

MAX_ARCS = 50_000_000

_COMPACT, _PLAIN = "compactlattice44", "lattice4"
_END = -1  # the target of an arc that stands for a final weight
_EXPANDED_AND_MUTABLE = 3


class _Arc(NamedTuple):
    source: int
    target: int
    word: int
    graph_cost: float
    acoustic_cost: float
    labels: Sequence[int] | np.ndarray


def read_lattices(path: str | os.PathLike[str], labels: int, words: int) -> Iterator[tuple[str, Lattice | None]]:
    """Yield each utterance id with its lattice, or with None if the lattice is empty.

    `labels` and `words` are the model's numbers of labels and words, against which each lattice is checked.
    """
    with open_reader(path) as reader:
        for key in reader.keys():  # noqa: SIM118
            start, arcs = _read_text(reader) if reader.peek().isspace() else _read_binary(reader)
            lattice = _assemble(reader, start, arcs) if arcs else None
            if lattice is not None:
                _check(reader, lattice, labels, words)
            yield key, lattice


def encode_binary(key: str, lattice: Lattice) -> bytes:
    """Encode a lattice as one entry of a binary archive of compact lattices."""
    strings = b"".join(struct.pack("<i", len(text)) + text.encode() for text in ("vector", _COMPACT))
    header = struct.pack("<iiQqqq", 2, 0, _EXPANDED_AND_MUTABLE, 0, lattice.states, 0)
    pieces = [key.encode() + b" ", struct.pack("<i", FST_MAGIC), strings, header]
    first_arc = lattice.first_arc()
    labels = lattice.labels.astype("<i4")
    for state in range(lattice.states):
        final = 0.0 if state == lattice.states - 1 else math.inf
        pieces.append(struct.pack("<ffiq", final, final, 0, first_arc[state + 1] - first_arc[state]))
        for arc in range(first_arc[state], first_arc[state + 1]):
            word = lattice.word[arc]
            frames = labels[lattice.first_label[arc] : lattice.first_label[arc + 1]]
            costs = lattice.graph_cost[arc], lattice.acoustic_cost[arc]
            pieces.append(struct.pack("<iiffi", word, word, *costs, len(frames)))
            pieces += [frames.tobytes(), struct.pack("<i", lattice.target[arc])]
    return b"".join(pieces)


def _read_binary(reader: Reader) -> tuple[int, list[_Arc]]:
    header = read_header(reader)
    if header.kind != "vector" or header.arc_type not in (_COMPACT, _PLAIN):
        raise reader.error(f"expected a lattice, not a {header.kind} FST of {header.arc_type} arcs")

    def weight(label: int) -> tuple[float, float, Sequence[int] | np.ndarray]:
        graph_cost, acoustic_cost = reader.unpack("<ff")
        if header.arc_type == _COMPACT:
            return graph_cost, acoustic_cost, reader.array("<i4", *reader.unpack("<i"))
        return graph_cost, acoustic_cost, [label] if label else []

    arcs = []
    for state in range(header.states):
        final = weight(0)
        if final[0] < math.inf:
            arcs.append(_Arc(state, _END, 0, *final))
        [count] = reader.unpack("<q")
        if max(len(arcs) + count, header.states) > MAX_ARCS:
            raise reader.error(f"the lattice is past the limit of {MAX_ARCS:,} arcs")
        for _ in range(count):
            label, word = reader.unpack("<ii")
            rest = weight(label)
            arcs.append(_Arc(state, reader.unpack("<i")[0], word, *rest))
    return header.start, arcs


def _read_text(reader: Reader) -> tuple[int, list[_Arc]]:
    reader.stream.readline()
    arcs = []
    while fields := reader.stream.readline().decode().split():
        has_weight = "," in fields[-1]
        graph_cost, acoustic_cost, *string = fields.pop().split(",") if has_weight else ("0", "0")
        source, *rest = map(int, fields)
        frames = [int(label) for label in "".join(string).split("_") if label]
        if len(rest) == 3:  # not compact: target, label, word
            frames = [rest[1]] if rest[1] else []
        elif len(rest) not in (0, 2):
            raise reader.error(f"expected an arc or a final state, found {' '.join(fields)[:60]!r}")
        target, word = (rest[0], rest[-1]) if rest else (_END, 0)
        arcs.append(_Arc(source, target, word, float(graph_cost), float(acoustic_cost), frames))
    return arcs[0].source if arcs else 0, arcs


def _assemble(reader: Reader, start: int, arcs: list[_Arc]) -> Lattice | None:
    """Build a `Lattice`, which has a single final state, from arcs in which final weights are arcs to `_END`."""
    finals = [arc for arc in arcs if arc.target == _END]
    if len(finals) == 1 and finals[0][3:5] == (0, 0) and not len(finals[0].labels):
        last = finals[0].source
        if last != start and sum(arc.source == last for arc in arcs) == 1:  # a lone final state needs no extra arc
            arcs = [arc._replace(target=_END) if arc.target == last else arc for arc in arcs if arc.source != last]
    source, target, word, graph_cost, acoustic_cost = (np.array([arc[n] for arc in arcs]) for n in range(5))
    end = int(max(source.max(), target.max())) + 1
    if min(start, source.min(), target.min() + 1) < 0 or start >= end or end > MAX_ARCS:
        raise reader.error(f"a state's number is negative, or past the limit of {MAX_ARCS:,}")
    labels = np.concatenate([np.asarray(arc.labels, np.int32) for arc in arcs])
    first_label = offsets(np.array([len(arc.labels) for arc in arcs]))
    unsorted = Lattice(
        source, np.where(target == _END, end, target), word, graph_cost, acoustic_cost, first_label, labels
    )
    try:
        return assemble(unsorted, end, start)
    except ValueError as error:
        raise reader.error(str(error)) from None


def _check(reader: Reader, lattice: Lattice, labels: int, words: int) -> None:
    labels_fit = ((lattice.labels > 0) & (lattice.labels < labels)).all()
    if not labels_fit or not 0 <= lattice.word.min() <= lattice.word.max() < words:
        raise reader.error("the lattice has a transition-id or word that the model lacks: was it made with another?")
    frames = lattice.state_frames()
    if (frames[lattice.target] - frames[lattice.source] != lattice.arc_frames).any():
        raise reader.error("the paths of the lattice differ in their number of frames")
    if not np.isfinite(lattice.graph_cost + lattice.acoustic_cost).all():
        raise reader.error("the lattice has a cost that is not finite")
