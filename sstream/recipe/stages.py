"""Stages cached by their inputs. A stage's folder is named by a hash of all that it depends on."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from shard_tools.layer import Layer
from shard_tools.manifest import encode_json, fingerprint, read_json
from shard_tools.storage import Location
from sstream.train.process_group import ProcessGroup

REVISION = 1  # raise it when a stage would give another result from the same inputs


class Done(NamedTuple):
    """`key` stands for the stage in the inputs of later ones, and `info` is what its work returned."""

    key: str
    folder: Location
    info: dict[str, Any]


class Stages:
    """Nothing is overwritten: a changed setting leads to new folders, and changing it back finds the old ones."""

    def __init__(self, root: Location, group: ProcessGroup) -> None:
        self._root, self._group = root, group
        self._used: dict[str, tuple[str, float]] = {}

    @property
    def seconds(self) -> dict[str, float]:
        """How long the stages of this run took, whenever they were done."""
        totals: dict[str, float] = defaultdict(float)
        for name, seconds in self._used.values():
            totals[name] += seconds
        return {name: round(seconds, 1) for name, seconds in totals.items()}

    def run(
        self, name: str, inputs: list[object], work: Callable[[Location], dict[str, Any] | None], together: bool = False
    ) -> Done:
        """`work` fills the folder it is given, going on from whatever an interrupted run left there.

        Under torchrun the leader does it while the other ranks wait, unless it is done `together`.
        """
        key = fingerprint([REVISION, name, inputs])
        folder = self._root / f"{name}-{key}"
        record = folder / "done.json"
        if (together or self._group.is_main) and not record.exists():
            started = time.monotonic()
            info = work(folder) or {}
            if self._group.is_main:
                record.write(encode_json({"seconds": time.monotonic() - started, "info": info}))
        self._group.wait()
        stored = read_json(record)
        self._used[key] = name, stored["seconds"]
        return Done(key, folder, stored["info"])


def layer_key(layer: Layer | None) -> str | None:
    """Stands for a layer in the inputs of a stage."""
    return fingerprint([layer.corpus.fingerprint, layer.kind, layer.settings]) if layer else None
