"""What Ray adds to a job: two actors beside one, and the cost of scheduling and committing a shard.

python benchmarks/cluster.py scaling MODEL CORPUS
python benchmarks/cluster.py shards [--count 10000]
"""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import soundfile
from targets import Targets

import sstream
from shard_tools.corpus import Corpus, Shard
from shard_tools.layer import Layer, Row
from shard_tools.storage import locate
from sstream.cluster.connect import connect
from sstream.extraction.adapt import model_features
from sstream.models.folder import read_model
from sstream.models.model import Model
from sstream.steps.decode import decode_corpus

TURNS = 3


@dataclass(frozen=True)
class IdleJob:
    """Writes a tar, a table and a commit as decoding does, and computes nothing."""

    layer: Layer

    schema = pa.schema({"id": pa.string(), "status": pa.string(), "lattice": pa.binary()})

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        return ({"status": "ok", "lattice": bytes(100)} for _ in numbers)


def scaling(model: Model, corpus: Corpus, folder: Path, targets: Targets) -> None:
    """The two pools take turns, so that a change in the machine's speed falls on both alike. They start warm."""
    seconds = {1: 0.0, 2: 0.0}
    with connect(None, cpus=3), sstream.Cluster(1) as one, sstream.Cluster(2) as two:
        features = model_features(locate(folder / "features"), model, corpus, two, cached=True)
        for turn, (workers, cluster) in product(range(1 + TURNS), [(1, one), (2, two)]):
            part = corpus if turn else replace(corpus, shards=corpus.shards[: 2 * workers])
            started = time.monotonic()
            decode_corpus(folder / f"{turn}-{workers}", model, part, cluster, features)
            seconds[workers] += (time.monotonic() - started) / TURNS * bool(turn)
    for workers, mean in seconds.items():
        targets.show(f"seconds with {workers} actors", mean)
    targets.show("real-time factor of one actor, from features to the layer", seconds[1] / corpus.seconds)
    targets.check("speed of two actors over one", seconds[1] / seconds[2], at_least=1.8)


def shards(count: int, folder: Path, targets: Targets) -> None:
    soundfile.write(folder / "a.flac", np.zeros(800), 8000)
    (folder / "wav.scp").write_text("".join(f"u{n:06d} a.flac\n" for n in range(count)))
    corpus = sstream.pack(folder, folder / "corpus", shard_size=1)
    with sstream.Cluster(2) as cluster:
        cluster.run(IdleJob(Layer.create(replace(corpus, shards=corpus.shards[:50]), "warm", "idle", {})), "Warming")
        job = IdleJob(Layer.create(corpus, "idle", "idle", {}))
        before = resource.getrusage(resource.RUSAGE_SELF)
        for name in "first run", "rerun with nothing to do":
            started, used = time.monotonic(), time.process_time()
            cluster.run(job, name)
            targets.show(f"{name}: ms a shard on the clock", 1000 * (time.monotonic() - started) / count)
            targets.show(f"{name}: ms a shard of the driver's processor", 1000 * (time.process_time() - used) / count)
        growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before.ru_maxrss
        targets.show("growth of the driver's peak memory, KiB a shard", growth / count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    scaling_parser = commands.add_parser("scaling")
    scaling_parser.add_argument("model")
    scaling_parser.add_argument("corpus")
    commands.add_parser("shards").add_argument("--count", type=int, default=10_000)
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.command == "scaling":
            scaling(read_model(arguments.model), Corpus.open(arguments.corpus), Path(folder), targets)
        else:
            shards(arguments.count, Path(folder), targets)
    targets.finish()


if __name__ == "__main__":
    main()
