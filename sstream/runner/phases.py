"""The three phases of a pass, and the runner that takes utterances through them.

    prepare    on the CPU, ahead of the device: reads audio, and yields a `Work` for each utterance
    forward    on the device, a batch at a time: the network
    finish     on the CPU, behind the device: the search, and the utterance's row

An utterance that needs no network, such as one of silence, is prepared as its finished row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import repeat, takewhile
from typing import Any, ClassVar, NamedTuple

from shard_tools.ahead import map_ahead
from shard_tools.layer import Row
from sstream.runner.runtime import Runtime

Forward = Callable[[list[Any]], Sequence[Any]]
_SORTED_BATCHES = 8
_GPU_BATCH_SECONDS = 1200


class Work(NamedTuple):
    """A prepared utterance. `inputs` go to the device, and `context` waits on the CPU for `finish`."""

    inputs: Any
    seconds: float
    context: Any = None


Prepared = Work | Row
_Batch = list[tuple[int, Prepared]]  # Each utterance comes with its place in the input.


class GpuUse(Enum):
    """How a pass is placed on a cluster that has GPUs."""

    NONE = auto()
    FORWARD = auto()
    """Many CPU actors prepare and finish, and send their batches to one actor on each GPU."""
    WHOLE = auto()
    """Each of its actors holds a GPU, and runs all three phases."""


@dataclass(frozen=True)
class Phases:
    """The forward and finish phases of a pass. It is sent to actors, so it loads what is large on first use."""

    runtime: Runtime = field(default=Runtime(), kw_only=True)

    sorts_by_length: ClassVar[bool] = False
    """Whether a batch should hold utterances of about one length, as a network that pads them needs."""

    @property
    def batch_seconds(self) -> float:
        """How much audio `forward` gets at a time on a CPU, unless the runtime says otherwise."""
        return 30

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.NONE

    def forward(self, batch: list[Any]) -> Sequence[Any]:
        """Return an output for each of the inputs. It holds no more than `finish` needs."""
        return batch

    def finish(self, output: Any, context: Any, /) -> Row:
        """Return the row of one utterance."""
        return dict(output)


def run_phases(phases: Phases, prepared: Iterable[Prepared], elsewhere: Forward | None = None) -> Iterator[Row]:
    """Yield a row for each prepared utterance, in order. `elsewhere` runs the forward phase in another process.

    Unless the network shares this process's cores, one thread prepares the next batch and another finishes the last.
    """
    is_on_device = elsewhere or (phases.gpu_use != GpuUse.NONE and phases.runtime.torch_device.type != "cpu")
    threads, forward = int(bool(is_on_device)), elsewhere or phases.forward

    def with_outputs(batch: _Batch) -> tuple[_Batch, dict[int, Any]]:
        inputs = {place: each.inputs for place, each in batch if isinstance(each, Work)}
        return batch, dict(zip(inputs, forward(list(inputs.values())) if inputs else (), strict=True))

    def finish(forwarded: tuple[_Batch, dict[int, Any]]) -> dict[int, Row]:
        batch, outputs = forwarded
        return {
            place: phases.finish(outputs.pop(place), each.context) if isinstance(each, Work) else each
            for place, each in batch
        }

    is_for_gpu = threads and phases.gpu_use == GpuUse.FORWARD
    seconds = phases.runtime.batch_seconds or (_GPU_BATCH_SECONDS if is_for_gpu else phases.batch_seconds)
    batches = _batches(prepared, seconds, phases.sorts_by_length)
    ready = takewhile(bool, map_ahead(lambda _: next(batches, []), repeat(None), threads))
    waiting, given = dict[int, Row](), 0
    for rows in map_ahead(finish, map(with_outputs, ready), threads):
        waiting |= rows
        while given in waiting:
            yield waiting.pop(given)
            given += 1


def _batches(prepared: Iterable[Prepared], seconds: float, sort: bool) -> Iterator[_Batch]:
    """Sorting looks at only a few batches at a time, which bounds the memory."""
    for window in _groups(enumerate(prepared), seconds * (_SORTED_BATCHES if sort else 1)):
        yield from _groups(sorted(window, key=_seconds), seconds) if sort else [window]


def _groups(utterances: Iterable[tuple[int, Prepared]], seconds: float) -> Iterator[_Batch]:
    group, total = [], 0.0
    for utterance in utterances:
        group.append(utterance)
        if (total := total + _seconds(utterance)) >= seconds:
            yield group
            group, total = [], 0.0
    if group:
        yield group


def _seconds(utterance: tuple[int, Prepared]) -> float:
    return utterance[1].seconds if isinstance(utterance[1], Work) else 0.0
