"""The kinds of argument that several public functions take."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

from sstream.cluster.cluster import Cluster

File: TypeAlias = str | os.PathLike[str]


def as_list(files: File | Sequence[File]) -> list[File]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


def borrow(cluster: Cluster | None) -> AbstractContextManager[Cluster]:
    """Return a context that gives the caller's cluster and leaves it open, or else a local cluster for this call."""
    return Cluster() if cluster is None else nullcontext(cluster)
