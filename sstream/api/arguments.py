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
    """The caller's cluster, left open; or an embedded one for this call."""
    return Cluster() if cluster is None else nullcontext(cluster)
