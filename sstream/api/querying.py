"""Ask a question of a corpus and its layers, in SQL."""

from __future__ import annotations

import pyarrow as pa

from shard_tools.corpus import Corpus
from shard_tools.layer import OtherLayers
from shard_tools.open import open_corpus
from shard_tools.storage import Place
from sstream.sql.query import run_query


def query(corpus: Place | Corpus, sql: str, *, layers: OtherLayers = ()) -> pa.Table:
    """Run a SELECT statement of DuckDB's SQL over the table `utterances`, and return the result as an Arrow table.

    The table has the corpus's columns, such as `id`, `speaker`, `text` and `seconds`, and a struct for each layer. A
    layer of words also has `text`, and `confidence`, which is the mean of its words' confidences.

    `layers` adds layers that are stored outside the corpus. Each is named after its folder, or by its key in a dict.

    >>> query("corpora/calls", "SELECT speaker, avg(whisper.confidence) FROM utterances GROUP BY speaker")
    """
    return run_query(open_corpus(corpus), sql, layers)
