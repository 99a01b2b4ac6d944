"""Ten times the usual size: a layer of very many shards in a bucket, and a very large language model.

    python benchmarks/size.py shards CORPUS LAYER [--count 100000]
    python benchmarks/size.py lm MODEL [--ngrams 30000000] [--gigabytes 12]

`shards` lists the first shard of a decoded CORPUS that many times, and serves it from S3 with 50 ms of latency.
`lm` writes a 4-gram of random text in MODEL's words, and gives it to MODEL under a cap on memory.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from targets import Targets

import sstream
from shard_tools.counts import add_summaries
from shard_tools.storage import locate
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.arpa import format_arpa, read_arpa
from sstream.lang.ngrams.model import END_ID, START_ID
from sstream.models.folder import read_model

sys.path.append(str(Path(__file__).parents[1]))
from tests.support import s3


def many_shards(arguments: argparse.Namespace, folder: Path, targets: Targets) -> None:
    copy = shutil.copytree(arguments.corpus, folder / "bucket" / "corpus")
    small, commits = sstream.Corpus.open(copy), copy / "layers" / arguments.layer / "commits"
    first, weighting = small.shards[0], sstream.Weighting(top_percent=70)
    summary, commit = (
        next(sstream.Layer.open(small, arguments.layer).summaries()),
        (commits / f"{first.name}.json").read_bytes(),
    )
    next(iter(sstream.Stream(small, layer=arguments.layer, weighting=weighting)))  # loads the kernels
    large = sstream.Corpus(locate(copy), tuple(replace(first, name=f"{n:06d}") for n in range(arguments.count)))
    large.commit()
    for shard in large.shards:
        (commits / f"{shard.name}.json").write_bytes(commit)
    sstream.Layer.open(large, arguments.layer).finish(add_summaries([summary] * arguments.count))
    # The server lists a folder before it first serves a file of it, which S3 need not do.
    with s3.serve(folder) as port, s3.Proxy(port) as proxy:
        os.environ.update(s3.environment("127.0.0.1", proxy.server_port))
        locate(f"s3://bucket/corpus/layers/{arguments.layer}/commits/000000.json").read()
        proxy.delay, proxy.ranges, started = 0.05, [], time.perf_counter()
        batches = iter(sstream.Stream("s3://bucket/corpus", layer=arguments.layer, weighting=weighting))
        next(batches)
        targets.check("seconds to the first batch", time.perf_counter() - started, at_most=10)
        targets.show("requests", len(proxy.ranges))
        del batches


def write_lm(path: Path, model: str, ngrams: int) -> int:
    lm, rng = read_model(model).lm, np.random.default_rng(0)
    chances = np.exp(-lm.unigram_costs().astype(np.float64)) * (np.arange(len(lm.words)) > END_ID)
    text = rng.choice(len(lm.words), (round(ngrams / 2.1) // 20, 22), p=chances / chances.sum()).astype(np.int32)
    text[:, 0], text[:, -1] = START_ID, END_ID
    tables = kneser_ney.estimate(text.ravel(), len(lm.words), 4)
    with path.open("w") as file:
        file.writelines(format_arpa(lm.words, tables))
    return sum(len(table.words) for table in tables)


def under_cap(gigabytes: float, model: str, folder: Path) -> dict[str, float]:
    resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 2**30),) * 2)
    os.environ["SSTREAM_CACHE"], figures = str(folder / "cache"), {}
    steps = {
        "parse": lambda: read_arpa(folder / "lm.arpa"),
        "read from the cache": lambda: read_arpa(folder / "lm.arpa"),
    }
    for name, step in (
        steps | {"prune and compile": lambda: sstream.make_graph(model, folder / "model", lm=folder / "lm.arpa")}
    ).items():
        started = time.process_time()
        step()
        figures[f"seconds to {name}"] = time.process_time() - started
    return figures | {"peak GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def large_lm(arguments: argparse.Namespace, folder: Path, targets: Targets) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        targets.show(
            "millions of n-grams",
            pool.submit(write_lm, folder / "lm.arpa", arguments.model, arguments.ngrams).result() / 1e6,
        )
        for name, figure in pool.submit(under_cap, arguments.gigabytes, arguments.model, folder).result().items():
            targets.show(name, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    shards, lm = commands.add_parser("shards"), commands.add_parser("lm")
    shards.add_argument("corpus")
    shards.add_argument("layer")
    shards.add_argument("--count", type=int, default=100_000)
    shards.set_defaults(run=many_shards)
    lm.add_argument("model")
    lm.add_argument("--ngrams", type=int, default=30_000_000)
    lm.add_argument("--gigabytes", type=float, default=12)
    lm.set_defaults(run=large_lm)
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        arguments.run(arguments, Path(folder), targets)
    targets.finish()


if __name__ == "__main__":
    main()
