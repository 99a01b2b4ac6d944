"""Open the corpus that a user names."""

from __future__ import annotations

import shlex

from shard_tools.corpus import FORMAT, Corpus
from shard_tools.errors import InputError
from shard_tools.sources import is_source
from shard_tools.storage import LocalPath, Place, locate


def open_corpus(corpus: Place | Corpus) -> Corpus:
    """Open a corpus. If the path is a source that is not packed yet, the error says how to pack it."""
    if isinstance(corpus, Corpus):
        return corpus.with_corrections(None) if "corrections" in vars(corpus) else corpus  # There may be new ones.
    location = locate(corpus)
    if isinstance(location, LocalPath) and not (location / FORMAT.file).exists():
        if not location.path.exists():
            raise InputError(f"{corpus} does not exist")
        if (location / "packing" / "plan.json").exists():
            raise InputError(f"{corpus} is only partly packed: run the same `sstream pack` again")
        if is_source(location.path):
            raise InputError(f"{corpus} is not packed yet. First run: sstream pack {shlex.quote(str(corpus))} CORPUS")
    return Corpus.open(location)
