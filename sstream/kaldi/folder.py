"""A folder with a Kaldi system's transition model, tree, graph and symbol tables."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from shard_tools.errors import InputError
from shard_tools.text import read_table
from sstream.hmm.hmm import Hmm, find_boundaries
from sstream.hmm.phones import NONWORD, POSITIONS, Phones
from sstream.hmm.transitions import Transitions
from sstream.kaldi.openfst import read_fst
from sstream.kaldi.transition_model import format_transitions, read_transitions
from sstream.kaldi.tree import read_tree
from sstream.lattice.word_alignment import Boundaries
from sstream.search.graph import Graph, compile_graph

MAX_SYMBOLS = 50_000_000


@dataclass(frozen=True)
class KaldiFolder:
    """A Kaldi system whose files are read on first use, from `path` or the usual folders around it."""

    path: str | os.PathLike[str]

    def find(self, name: str) -> Path:
        folder = Path(self.path)
        for place in ".", "phones", "graph", "graph/phones", "..":
            if (folder / place / name).is_file():
                return folder / place / name
        raise InputError(f"{folder} has no {name}" if folder.is_dir() else f"{folder} is not a folder")

    @cached_property
    def transitions(self) -> Transitions:
        return read_transitions(self.find("final.mdl"))

    @cached_property
    def words(self) -> tuple[str, ...]:
        return _read_symbols(self.find("words.txt"))

    @cached_property
    def phones(self) -> Phones:
        count, path = len(self.transitions.topologies), self.find("word_boundary.int")
        names, table = _read_symbols(self.find("phones.txt"))[:count], read_table(path)
        for line in table.values():
            if line.text not in POSITIONS:
                raise line.error(f"expected a phone's number and one of {', '.join(POSITIONS)}")
        if len(names) < count or any(str(phone) not in table for phone in range(1, count)):
            raise InputError(f"phones.txt and {path} do not list all {count - 1} phones of final.mdl")
        return Phones(names, (NONWORD, *(table[str(phone)].text for phone in range(1, count))))

    @cached_property
    def boundaries(self) -> Boundaries:
        return find_boundaries(self.phones, self.transitions)

    @cached_property
    def hmm(self) -> Hmm:
        states = [state for topology in self.transitions.topologies for state in topology]
        pdf_classes = 1 + max(max(state.forward_class, state.loop_class) for state in states)
        return Hmm(self.phones, read_tree(self.find("tree"), len(self.phones.names), pdf_classes), self.transitions)

    @cached_property
    def graph(self) -> Graph:
        path = self.find("HCLG.fst")
        fst = read_fst(path)
        if np.any(fst.arcs["ilabel"] >= self.transitions.labels) or np.any(fst.arcs["olabel"] >= len(self.words)):
            raise InputError(f"{path} has labels that final.mdl or words.txt lack: do they belong together?")
        return compile_graph(fst, self.transitions.pdf, self.words)


def format_folder(hmm: Hmm, words: Sequence[str]) -> dict[str, list[str]]:
    """Return, by file name, the lines of the files that Kaldi's tools need to interpret lattices and alignments."""
    files = {
        "final.mdl": [format_transitions(hmm.transitions)],
        "phones.txt": [f"{name} {number}\n" for number, name in enumerate(hmm.phones.names)],
        "word_boundary.int": [f"{phone} {position}\n" for phone, position in enumerate(hmm.phones.positions) if phone],
        "words.txt": [f"{word} {number}\n" for number, word in enumerate(words) if word],
    }
    return {name: lines for name, lines in files.items() if lines}


def _read_symbols(path: Path) -> tuple[str, ...]:
    symbols = {}
    for symbol, line in read_table(path).items():
        number = line.text  # The rest of the line, after the symbol.
        if not number.isdecimal() or float(number) >= MAX_SYMBOLS:
            raise line.error(f"expected a symbol and its number, below the limit of {MAX_SYMBOLS:,}")
        symbols[int(number)] = unicodedata.normalize("NFC", symbol)
    return tuple(symbols.get(number, "") for number in range(max(symbols, default=0) + 1))
