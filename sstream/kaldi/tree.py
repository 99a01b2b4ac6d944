"""Kaldi's `tree` file, whose maps are constants (CE), tables (TE) and splits (SE)."""

from __future__ import annotations

import os

import numpy as np

from sstream.hmm.tree import Node, Tree
from sstream.kaldi.binary import Reader, open_reader

_PDF_CLASS = -1  # the key that asks for the pdf class; the others are positions in the window

# Kaldi's EventMap: a pdf, or (key, values, the map to use if the key has one of the values, the map to use otherwise).
_Map = int | tuple[int, frozenset[int], "_Map", "_Map"]


def read_tree(path: str | os.PathLike[str], phones: int, classes: int) -> Tree:
    """Read a Kaldi tree for a model with `phones` phones and `classes` pdf classes."""
    with open_reader(path) as reader:
        reader.begin_object()
        reader.expect("ContextDependency")
        width, centre = reader.integer(), reader.integer()
        reader.expect("ToPdf")
        whole = _read_map(reader)
        nodes: list[Node] = []
        questions: dict[frozenset[int], int] = {}

        def add(node: _Map, known: dict[int, int]) -> int:
            """Append the nodes of a map and return its root. Questions about the `known` keys are answered now."""
            while not isinstance(node, int) and node[0] in known:
                node = node[2] if known[node[0]] in node[1] else node[3]
            if isinstance(node, int):
                nodes.append(Node.leaf(node))
            else:
                key, values, yes, no = node
                nodes.append(Node(key, questions.setdefault(values, len(questions)), add(yes, known), add(no, known)))
            return len(nodes) - 1

        roots = [[add(whole, {centre: phone, _PDF_CLASS: c}) for c in range(classes)] for phone in range(phones)]
        sets = [np.isin(np.arange(phones), list(values)) for values in questions or [frozenset()]]
        return Tree(width, centre, np.array(roots), np.array(nodes), np.array(sets))


def _read_map(reader: Reader) -> _Map:
    kind = reader.expect("CE", "SE", "TE", "NULL")
    if kind in ("CE", "NULL"):
        return reader.integer() if kind == "CE" else -1
    key = reader.integer()
    if kind == "SE":
        values = frozenset(reader.integers().tolist())
        reader.expect("{")
        split = key, values, _read_map(reader), _read_map(reader)
        reader.expect("}")
        return split
    size = reader.integer()
    reader.expect("(")
    table: _Map = -1
    for value in range(size):
        table = key, frozenset([value]), _read_map(reader), table
    reader.expect(")")
    return table
