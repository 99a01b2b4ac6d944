"""An aggregate over a million utterances and a layer of words, beside DuckDB's own on the same parquet files.

    python benchmarks/query.py FOLDER

The corpus has an index and no audio, which a query never reads. It is made in FOLDER, unless it is already there.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from targets import Targets

from shard_tools.corpus import INDEX_SCHEMA, Corpus, Shard
from shard_tools.manifest import StoredFile
from shard_tools.parquet import encode_table
from shard_tools.storage import locate
from sstream.confidence.columns import WORD_CONFIDENCE
from sstream.layers.columns import WORDS_SCHEMA
from sstream.layers.info import WordsInfo, summarize_rows

SHARDS, ROWS, WORDS = 3907, 256, 20
SQL = "SELECT words.status, sum(seconds), avg(words.confidence) FROM utterances GROUP BY ALL"
PLAIN = """import duckdb, sys
print(duckdb.execute(
    "SELECT status, sum(seconds), avg(list_avg(word_confidences)) FROM read_parquet(?) JOIN read_parquet(?) USING (id) "
    "GROUP BY ALL", [f"{sys.argv[1]}/shards/*.parquet", f"{sys.argv[1]}/layers/words/*.parquet"]).fetchall())"""


def write_corpus(folder: Path, count: int = SHARDS) -> None:
    rng, location, shards = np.random.default_rng(0), locate(folder), []
    ids = [[f"speaker{shard:05d}-{row:06d}" for row in range(ROWS)] for shard in range(count)]
    for number, own in enumerate(ids):
        rows = [{"id": key, "speaker": key[:12], "seconds": rng.uniform(1, 15), "recording": key} for key in own]
        table = pa.Table.from_pylist([row | {"sha256": rng.bytes(32).hex()} for row in rows], INDEX_SCHEMA)
        index = StoredFile.write(location, f"shards/{number:06d}.parquet", encode_table(table))
        shards.append(Shard.of(f"{number:06d}", table, StoredFile(f"shards/{number:06d}.tar", 0, ""), index))
    corpus = Corpus(location, shards)
    layer = WordsInfo.create(corpus, "words", "words", frame_seconds=0.01, confidences=WORD_CONFIDENCE)
    vocabulary, starts = np.array([f"word{n}" for n in range(5000)]), np.arange(WORDS, dtype=np.int32) * 30
    for shard, own in zip(shards, ids, strict=True):
        words, confidences = rng.choice(vocabulary, (ROWS, WORDS)).tolist(), rng.random((ROWS, WORDS), np.float32)
        shared = {"status": "ok", "word_starts": starts, "word_ends": starts + 25}
        rows = [{"id": own[n], "words": words[n], "word_confidences": confidences[n], **shared} for n in range(ROWS)]
        layer.write(shard, WORDS_SCHEMA, rows, summarize_rows(layer, rows))
    corpus.commit()


def measure(*arguments: str) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes of a new Python process."""
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments]).pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    folder, targets = Path(sys.argv[1]), Targets()
    if not (folder / "corpus.json").exists():
        write_corpus(folder)
    seconds, gigabytes = min(measure("-m", "sstream", "query", str(folder), SQL) for _ in range(3))
    plain_seconds, _ = min(measure("-c", PLAIN, str(folder)) for _ in range(3))
    targets.check("seconds of the command", seconds, at_most=3)
    targets.check("its peak memory in GB", gigabytes, at_most=1)
    targets.show("times as long as DuckDB alone, which reads no commits", seconds / plain_seconds)
    targets.finish()


if __name__ == "__main__":
    main()
