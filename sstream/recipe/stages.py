"""A stage is a function that fills a folder. The folder is named by a hash of the function's arguments and code."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Concatenate, ParamSpec

from shard_tools.manifest import encode_json, fingerprint, read_json, sha256
from shard_tools.storage import Location
from sstream.progress import note
from sstream.recipe.identity import identity
from sstream.train.process_group import ProcessGroup

Inputs = ParamSpec("Inputs")


class Stages:
    """The cache of a run's stages.

    Nothing is overwritten: a changed setting leads to new folders, and changing it back finds the old ones.
    """

    def __init__(self, root: Location, group: ProcessGroup) -> None:
        self._root, self._group = root, group
        self._used: dict[str, tuple[str, float]] = {}
        if group.is_main and not (marker := root / f"code-{code_version()}").exists():
            if root.children():
                note(f"The stages in {root} were made by other code than this release of sstream, so they are redone")
            marker.write(b"")

    @property
    def seconds(self) -> dict[str, float]:
        """The seconds that each stage of this run took, including stages that an earlier run cached."""
        totals: dict[str, float] = defaultdict(float)
        for name, seconds in self._used.values():
            totals[name] += seconds
        return {name: round(seconds, 1) for name, seconds in totals.items()}

    def run(
        self,
        name: str,
        work: Callable[Concatenate[Location, Inputs], object],
        *args: Inputs.args,
        **kwargs: Inputs.kwargs,
    ) -> Location:
        """Call `work(folder, *args, **kwargs)` unless the result is cached, and return the folder.

        `work` is a plain function, so its arguments are all that it can depend on. A `title` is left out of the cache
        key. `work` must be able to continue from whatever an interrupted run left in the folder. Under torchrun, a
        function that is given the process group runs on all ranks, and any other runs on the main rank alone.
        """
        inputs = [args, {key: value for key, value in kwargs.items() if key != "title"}]
        # A packed corpus opens in every release, and may hold corrections, so it outlasts a change of the code.
        key = fingerprint([None if name == "pack" else code_version(), name, work.__name__, identity(inputs)])
        folder = self._root / f"{name}-{key}"
        record = folder / "done.json"
        if (self._group.is_main or any(each is self._group for each in args)) and not record.exists():
            started = time.monotonic()
            work(folder, *args, **kwargs)
            if self._group.is_main:
                record.write(encode_json({"seconds": time.monotonic() - started}))
        self._group.wait()
        self._used[key] = name, read_json(record)["seconds"]
        return folder


@cache
def code_version() -> str:
    """Hash the source of every package that a stage can call."""
    package = Path(__file__).parents[1]
    paths = sorted([*package.rglob("*.py"), *(package.parent / "shard_tools").rglob("*.py")])
    unused = [package / name for name in ("cli", "api", "report", "demo")]
    return sha256(b"".join(path.read_bytes() for path in paths if path.parent not in unused))[:16]
