"""Frame-synchronous beam search that keeps every path near the best one."""

from __future__ import annotations

import numpy as np

from shard_tools.errors import InputError
from sstream.lattice.lattice import Lattice, assemble
from sstream.ragged import offsets
from sstream.search.graph import Graph
from sstream.search.settings import SearchSettings
from sstream.search.step import NO_TOKEN, Limits, Tables, advance, begin
from sstream.search.tokens import FIRST_LINK, FIRST_TOKEN, LINK, TOKEN, Memory, prune

_START_CAPACITY = 1 << 22
_ROUNDING = 1e-3


class Searcher:
    """Searches one graph, an utterance at a time, in memory that it reuses."""

    def __init__(self, graph: Graph, capacity: int = _START_CAPACITY) -> None:
        self.graph = graph
        self._tables = Tables(_read_only(graph.first), _read_only(graph.arcs), np.full(graph.states, NO_TOKEN))
        self._memory = Memory(np.empty(capacity, TOKEN), np.empty(capacity, LINK), np.empty((0, 3), np.int64))

    def search(self, loglikes: np.ndarray, settings: SearchSettings) -> tuple[Lattice | None, bool]:
        """The trellis, a lattice with at most one frame an arc, and whether it ends in final states.

        If no final state is reached, paths may end anywhere. If no path lasts to the end, there is no trellis.
        """
        if loglikes.ndim != 2 or loglikes.shape[1] < self.graph.pdfs:
            raise InputError(f"the graph has {self.graph.pdfs} tied states, but the scores have shape {loglikes.shape}")
        loglikes = _read_only(np.ascontiguousarray(loglikes, np.float32))
        if not np.isfinite(loglikes).all():
            raise InputError("the log-likelihoods are not all finite")
        beam = np.float32(settings.lattice_beam + _ROUNDING)
        limits = Limits(np.float32(settings.beam), beam, settings.max_active, np.float32(settings.acoustic_scale))
        frames = len(loglikes)
        self._memory = self._memory._replace(marks=np.zeros((frames + 2, 3), np.int64))

        while not begin(self._tables, self._memory, self.graph.start, limits):
            self._grow()
        step = 0
        while (reached := advance(self._tables, self._memory, step, loglikes, limits)) < frames:
            # Any token of the newest step may yet lie on the best path.
            prune(self._memory, reached, np.zeros(len(self._tokens(reached)), np.float32), beam)
            if reached == step or 2 * self._memory.marks[reached + 1, FIRST_LINK] > len(self._memory.links):
                self._grow()
            step = reached

        last = self._tokens(frames)
        if not len(last):
            return None, False
        complete = bool(np.isfinite(self.graph.final[last["state"]]).any())
        totals = last["cost"] + self._final_costs(last, complete)
        prune(self._memory, frames, totals - totals.min(), beam)
        return self._trellis(loglikes, complete), complete

    def _grow(self) -> None:
        self._memory = self._memory.grown(2 * len(self._memory.links))

    def _tokens(self, step: int) -> np.ndarray:
        marks = self._memory.marks
        return self._memory.tokens[marks[step, FIRST_TOKEN] : marks[step + 1, FIRST_TOKEN]]

    def _final_costs(self, tokens: np.ndarray, complete: bool) -> np.ndarray:
        return self.graph.final[tokens["state"]] if complete else np.zeros(len(tokens), np.float32)

    def _trellis(self, loglikes: np.ndarray, complete: bool) -> Lattice | None:
        graph, marks, frames = self.graph, self._memory.marks, len(loglikes)
        links = self._memory.links[: marks[-1, FIRST_LINK]]
        arcs, labels = graph.arcs[links["arc"]], graph.label[links["arc"]]
        emits = labels > 0
        frame = np.repeat(np.arange(-1, frames), np.diff(marks[:, FIRST_LINK]))
        acoustic_cost = np.zeros(len(links), np.float32)
        acoustic_cost[emits] = -loglikes[frame[emits], arcs["pdf"][emits]]

        final_costs = self._final_costs(self._tokens(frames), complete)
        ending = np.flatnonzero(np.isfinite(final_costs))
        end, none = int(marks[-1, FIRST_TOKEN]), np.zeros(len(ending), np.int32)
        loose = Lattice(
            source=np.append(links["source"], marks[frames, FIRST_TOKEN] + ending),
            target=np.append(links["target"], none + end),
            word=np.append(graph.word[links["arc"]], none),
            graph_cost=np.append(arcs["cost"], final_costs[ending]),
            acoustic_cost=np.append(acoustic_cost, none),
            first_label=offsets(np.append(emits, none)),
            labels=labels[emits],
        )
        return assemble(loose, end)


def _read_only(array: np.ndarray) -> np.ndarray:
    """Mapped files are read-only, and Numba would compile once more for arrays that are not."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view
