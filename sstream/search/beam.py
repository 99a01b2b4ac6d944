"""Frame-synchronous beam search that keeps every path near the best one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import read_only
from sstream.lattice.lattice import Lattice, assemble
from sstream.ragged import offsets
from sstream.search.graph import Graph
from sstream.search.settings import SearchSettings
from sstream.search.step import Limits, Tables, advance, begin
from sstream.search.tokens import FIRST_LINK, FIRST_TOKEN, Memory, prune

MAX_CAPACITY = 1 << 26
_START_CAPACITY = 1 << 20  # small enough to stay in a cache that other actors share
_ROUNDING = 1e-3
_TIGHTENING = 0.75


class Trellis(NamedTuple):
    """A raw lattice, with at most one frame on each arc, which holds the paths within `beam` of the best.

    `complete` is False if no final state was reached. The paths then end in any state.
    """

    lattice: Lattice
    beam: float
    complete: bool


class Searcher:
    """Searches one graph, an utterance at a time, and reuses its memory between utterances.

    When the memory is full, the tokens and links outside the lattice beam are pruned. If the survivors need more than
    `MAX_CAPACITY` links, the lattice beam is tightened.
    """

    def __init__(self, graph: Graph, capacity: int = _START_CAPACITY) -> None:
        self.graph = graph
        serials = np.zeros(graph.states, np.uint32), np.ones(1, np.int64)
        self._tables = Tables(read_only(graph.first), read_only(graph.arcs), *serials)
        self._memory = Memory.empty(capacity)

    def search(self, loglikes: np.ndarray, settings: SearchSettings) -> Trellis | None:
        """Decode `loglikes` [frames, pdfs]. Returns None if no path survives to the last frame."""
        if loglikes.ndim != 2 or loglikes.shape[1] < self.graph.pdfs:
            raise InputError(f"the graph has {self.graph.pdfs} tied states, but the scores have shape {loglikes.shape}")
        loglikes = read_only(np.ascontiguousarray(loglikes, np.float32))
        if not np.isfinite(loglikes).all():
            raise InputError("the log-likelihoods are not all finite")
        beam = self._run(loglikes, settings)
        states, costs = self._tokens(len(loglikes))
        if not len(states):
            return None
        complete = bool(np.isfinite(self.graph.final[states]).any())
        totals = costs + self._final_costs(states, complete)
        prune(self._memory, len(loglikes), totals - totals.min(), np.float32(beam + _ROUNDING))
        lattice = self._raw_lattice(loglikes, complete)
        return None if lattice is None else Trellis(lattice, beam, complete)

    def _run(self, loglikes: np.ndarray, settings: SearchSettings) -> float:
        """Search all frames. Returns the lattice beam, which may have been tightened to save memory."""
        beam, scale = settings.lattice_beam, np.float32(settings.acoustic_scale)
        limits = Limits(np.float32(settings.beam), np.float32(beam + _ROUNDING), settings.max_active, scale)
        self._memory = self._memory._replace(offsets=np.zeros((len(loglikes) + 2, 3), np.int64))
        while not begin(self._tables, self._memory, limits):
            self._grow()
        step = 0
        while (reached := advance(self._tables, self._memory, step, loglikes, limits)) < len(loglikes):
            # Any token of the newest step may yet lie on the best path.
            extra_costs = np.zeros_like(self._tokens(reached)[1])
            prune(self._memory, reached, extra_costs, np.float32(beam + _ROUNDING))
            if reached == step or 2 * self._memory.offsets[reached + 1, FIRST_LINK] > self._memory.capacity:
                if self._memory.capacity >= MAX_CAPACITY and beam > _ROUNDING:
                    beam *= _TIGHTENING
                else:
                    self._grow()
            step = reached
        return beam

    def _grow(self) -> None:
        if self._memory.capacity >= MAX_CAPACITY:
            raise InputError(
                f"the search is past the limit of {MAX_CAPACITY:,} links. "
                "Lower the beam or --max-active, and check that the graph has no epsilon cycle"
            )
        self._memory = self._memory.doubled()

    def _tokens(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the graph states and the costs of a step's tokens."""
        span = slice(*self._memory.offsets[step : step + 2, FIRST_TOKEN])
        return self._memory.tokens.state[span], self._memory.tokens.cost[span]

    def _final_costs(self, states: np.ndarray, complete: bool) -> np.ndarray:
        return self.graph.final[states] if complete else np.zeros(len(states), np.float32)

    def _raw_lattice(self, loglikes: np.ndarray, complete: bool) -> Lattice | None:
        """Turn the links into a lattice, with an arc from each final token to one last state."""
        graph, step_offsets, frames = self.graph, self._memory.offsets, len(loglikes)
        source, target, arc_ids, _ = (column[: step_offsets[-1, FIRST_LINK]] for column in self._memory.links)
        arcs, labels = graph.arcs.take(arc_ids), graph.label[arc_ids]
        emits = labels > 0
        frame = np.repeat(np.arange(-1, frames), np.diff(step_offsets[:, FIRST_LINK]))
        acoustic_cost = np.zeros(len(arc_ids), np.float32)
        acoustic_cost[emits] = -loglikes[frame[emits], arcs["pdf"][emits]]

        final_costs = self._final_costs(self._tokens(frames)[0], complete)
        ending = np.flatnonzero(np.isfinite(final_costs))
        end, zeros = int(step_offsets[-1, FIRST_TOKEN]), np.zeros(len(ending), np.int32)
        unsorted = Lattice(
            source=np.append(source, step_offsets[frames, FIRST_TOKEN] + ending),
            target=np.append(target, zeros + end),
            word=np.append(graph.word[arc_ids], zeros),
            graph_cost=np.append(arcs["cost"], final_costs[ending]),
            acoustic_cost=np.append(acoustic_cost, zeros),
            first_label=offsets(np.append(emits, zeros)),
            labels=labels[emits],
        )
        return assemble(unsorted, end)
