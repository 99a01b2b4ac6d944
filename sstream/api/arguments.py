"""The kinds of argument that several public functions take."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TypeAlias

from shard_tools.errors import InputError
from sstream.cluster.cluster import Cluster

File: TypeAlias = str | os.PathLike[str]


def as_list(files: File | Sequence[File]) -> list[File]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


@contextmanager
def borrow(cluster: Cluster | None, device: str | None = None) -> Iterator[Cluster]:
    """Give the caller's cluster and leave it open, or else a local cluster for this call. Networks run on `device`."""
    with Cluster() if cluster is None else nullcontext(cluster) as cluster, cluster.using(device):
        yield cluster


def chosen_precision(precision: str | None, float32: bool) -> str | None:
    if float32 and precision not in (None, "float32"):
        raise InputError(f"--float32 is short for --precision float32, so it cannot go with --precision {precision}")
    return "float32" if float32 else precision
