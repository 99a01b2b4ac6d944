"""Run a user's function over a corpus, and store what it returns as a layer."""

from __future__ import annotations

import ast
import inspect
import textwrap
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import Corpus, Shard, ShardAudio, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import FORMAT, Layer, Row, delete_layer
from shard_tools.manifest import fingerprint
from shard_tools.storage import Location
from shard_tools.user_columns import USER_KIND, UserColumns
from sstream.layers.columns import STATUS_COLUMNS
from sstream.layers.info import summarize_rows
from sstream.progress import note
from sstream.runner.job import Job
from sstream.runner.phases import GpuUse, Work
from sstream.status import Status, count_statuses

Annotator = Callable[[list[Utterance], list[np.ndarray]], Iterable[Mapping[str, Any]]]

SAMPLE_RATE = 16_000
_OWN_COLUMNS = STATUS_COLUMNS | {"failure": pa.string()}
_FAILURES_TO_GIVE_UP = 500  # on one actor, before any utterance has had a result


class _Clip(NamedTuple):
    utterance: Utterance
    audio: bytes
    waveform: np.ndarray

    @classmethod
    def read(cls, utterance: Utterance, audio: bytes) -> _Clip:
        return cls(utterance, audio, read_waveform(audio, SAMPLE_RATE))


@dataclass(frozen=True)
class AnnotateJob(Job):
    """The forward phase is the user's `function`, or an instance of it if it is a class."""

    function: Callable[..., Any]
    seconds_in_a_batch: float
    holds_gpu: bool
    _statuses: Counter[str] = field(default_factory=Counter, init=False, compare=False)

    schema = pa.schema(_OWN_COLUMNS)
    sorts_by_length = True

    @property
    def batch_seconds(self) -> float:
        return self.seconds_in_a_batch

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse.WHOLE if self.holds_gpu else GpuUse.NONE

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Work]:
        utterances = self.layer.corpus.utterances(shard)
        if not utterances[0].sample_rate:
            raise InputError(f"{self.layer.corpus.location} holds features from feats.scp, and annotate needs audio")
        audio = ShardAudio(self.layer.corpus, shard, utterances)
        return (Work(_Clip.read(utterances[n], audio[n]), utterances[n].seconds) for n in numbers)

    def forward(self, batch: list[_Clip]) -> list[Row]:
        """If the function raises, each utterance is tried alone, with a waveform that the function has not changed."""
        function, utterances = self._annotator, [clip.utterance for clip in batch]
        try:
            returned = function(utterances.copy(), [clip.waveform for clip in batch])
            results = list(returned) if isinstance(returned, Iterator) else returned
        except Exception as error:
            if len(batch) > 1:
                return [row for clip in batch for row in self.forward([_Clip.read(clip.utterance, clip.audio)])]
            return [self._failed(error)]
        if not isinstance(results, list | tuple) or len(results) != len(batch):
            raise InputError(
                f"the function must return a list with a dict for each utterance, but for {len(batch)} utterances, "
                f"of which the first is {utterances[0].id!r}, it returned {results!r:.200}"
            )
        self._statuses[Status.OK] += len(batch)
        return [_row(utterance, result) for utterance, result in zip(utterances, results, strict=True)]

    def schema_of(self, rows: Sequence[Row]) -> pa.Schema:
        results = {row["id"]: {name: row[name] for name in row if name not in _OWN_COLUMNS} for row in rows}
        return pa.schema([*self.schema, *self._columns.admit(results)])

    def summarize(self, rows: Sequence[Row]) -> dict[str, Any]:
        """A user's column may have any name, such as `words`, so only the statuses are counted."""
        return summarize_rows(self.layer, [{"status": row["status"]} for row in rows])

    def _failed(self, error: Exception) -> Row:
        self._statuses[Status.FAILED] += 1
        users_frames = error.__traceback__ and error.__traceback__.tb_next
        failure = "".join(traceback.format_exception(type(error), error, users_frames)).strip()
        if self._statuses == {Status.FAILED: _FAILURES_TO_GIVE_UP} and not self._columns.names:
            raise InputError(f"the function raised on each of its first {_FAILURES_TO_GIVE_UP} utterances:\n{failure}")
        return {"status": Status.FAILED, "failure": failure.encode(errors="backslashreplace").decode()}

    @cached_property
    def _annotator(self) -> Annotator:
        is_class = inspect.isclass(self.function.func if isinstance(self.function, partial) else self.function)
        annotator: Annotator = self.function() if is_class else self.function
        return annotator

    @cached_property
    def _columns(self) -> UserColumns:
        return UserColumns(self.layer.location)


def start_annotations(corpus: Corpus, place: Location, version: str, overwrite: bool) -> Layer:
    """Start a layer, or continue one of the same `version`. One that holds no results is started again."""
    if (place / FORMAT.file).exists() and (old := Layer(corpus, place)).kind == USER_KIND:
        is_other = old.settings["function"] != version
        if overwrite or (is_other and not UserColumns(place).names):
            delete_layer(place)
        elif is_other:
            raise InputError(
                f"the layer {place} was made by {old.settings['function']}, and this is {version}. Choose another "
                f"layer name, pass overwrite=True to start again, or pass version={old.settings['function']!r} to "
                "keep its results and go on"
            )
    return Layer.create(corpus, place, USER_KIND, {"function": version})


def report_failures(layer: Layer) -> None:
    """Say on how many utterances the function raised. If it raised on all of them, no layer is left."""
    statuses = count_statuses([layer.totals()])
    if not statuses[Status.FAILED]:
        return
    first = next(row for row in layer.rows("id", "failure") if row["failure"])
    if not statuses[Status.OK]:
        delete_layer(layer.location)
        raise InputError(f"the function raised on every utterance. On {first['id']!r}:\n{first['failure']}")
    note(
        f"The function raised on {statuses[Status.FAILED]:,} utterances, which have the status failed. The column "
        f"failure has each traceback. On {first['id']!r}: {first['failure'].splitlines()[-1]}"
    )


def function_version(function: Callable[..., Any]) -> str:
    """Return a function's name with a hash of its code, without comments, and of any plain arguments bound to it."""
    bound: list[Any] = []
    if isinstance(function, partial):
        bound, function = [*enumerate(function.args), *sorted(function.keywords.items())], function.func
    defined = function if inspect.isroutine(function) or inspect.isclass(function) else type(function)
    code = ""
    with suppress(OSError, TypeError, SyntaxError):  # Code that was typed at a prompt has no source.
        code = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(defined))))
    plain = [(name, value) for name, value in bound if isinstance(value, str | int | float)]
    return f"{defined.__qualname__}-{fingerprint([code, plain])[:8]}"


def _row(utterance: Utterance, result: object) -> Row:
    if not isinstance(result, Mapping) or not all(isinstance(name, str) and name for name in result):
        raise InputError(f"the result for {utterance.id!r} must be a dict with names as keys, not {result!r:.200}")
    for name in result.keys() & _OWN_COLUMNS.keys():
        raise InputError(f"the result for {utterance.id!r} has the column {name!r}, which the layer has too: rename it")
    return {"status": Status.OK, **{name: _plain(value) for name, value in result.items()}}


def _plain(value: Any) -> Any:
    """Turn tensors and arrays into lists, and their scalars into Python's. A float32 vector keeps its small type."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == np.float32:
        return value.copy()
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
