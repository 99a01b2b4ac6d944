"""The kinds of argument that several public functions take."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

from shard_tools.corpus import FORMAT, Corpus
from shard_tools.errors import InputError
from shard_tools.sources import is_source
from shard_tools.storage import LocalPath, Place, locate
from sstream.cluster.cluster import Cluster

File: TypeAlias = str | os.PathLike[str]


def as_list(files: File | Sequence[File]) -> list[File]:
    return [files] if isinstance(files, str | os.PathLike) else list(files)


def open_corpus(corpus: Place | Corpus) -> Corpus:
    if isinstance(corpus, Corpus):
        return corpus
    location = locate(corpus)
    if isinstance(location, LocalPath) and not (location / FORMAT.file).exists():
        if not location.path.exists():
            raise InputError(f"{corpus} does not exist")
        if is_source(location.path):
            raise InputError(f"{corpus} is not packed yet. First run: sstream pack {shlex.quote(str(corpus))} CORPUS")
    return Corpus.open(location)


def borrow(cluster: Cluster | None) -> AbstractContextManager[Cluster]:
    """The caller's cluster, left open; or an embedded one for this call."""
    return Cluster() if cluster is None else nullcontext(cluster)
