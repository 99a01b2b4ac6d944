"""The stream beside the trainer that it feeds: from cached features on a disk, and from a slow S3 server.

    python benchmarks/train.py MODEL CORPUS

Adds the layers `benchmark-features` and `benchmark-decoded` to CORPUS, which is on a disk. The network is the default
for cross-entropy on 8.5 hours, and trains on one thread. The server is rclone on loopback, behind a delaying proxy.
"""

from __future__ import annotations

import multiprocessing
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from targets import Targets

import sstream
from shard_tools.storage import locate
from sstream.models.network import NetworkSettings, make_network
from sstream.train.loop import Trainer
from sstream.train.objectives import CrossEntropy
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

sys.path.append(str(Path(__file__).parents[1]))
from tests.support import s3

ARCHITECTURE, SETTINGS = NetworkSettings().sized_for(8.5), TrainSettings()
CONTEXT = sum(offsets[-1] for offsets in ARCHITECTURE.offsets())
DELAY_SECONDS, STREAM_TURNS = 0.05, 21
SELECTION = sstream.Weighting(top_percent=70)


def make_stream(corpus: str, weighting: sstream.Weighting | None) -> sstream.Stream:
    return sstream.Stream(
        corpus,
        layer="benchmark-decoded",
        features="benchmark-features",
        weighting=weighting,
        batch_seconds=SETTINGS.batch_frames / 100,
        chunks=sstream.Chunks(ARCHITECTURE.usual_chunk_frames, CONTEXT),
        augment=SETTINGS.augment,
    )


def stream_epoch(corpus: str, weighting: sstream.Weighting | None) -> tuple[int, float]:
    """Frames, and seconds that include opening the corpus."""
    started = time.perf_counter()
    return sum(batch.weights.numel() for batch in make_stream(corpus, weighting)), time.perf_counter() - started


def training_seconds(corpus: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started, stream = time.perf_counter(), make_stream(corpus, SELECTION)
        network = make_network(ARCHITECTURE, stream.dimension, stream.tied_states)
        Trainer(CrossEntropy(network), SETTINGS, RuntimeSettings(), ProcessGroup(), 0).train(stream, 1, locate(folder))
        return time.perf_counter() - started


@contextmanager
def slow_bucket(corpus: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(corpus, Path(folder, "bucket/corpus"))
        with s3.serve(Path(folder)) as port:
            proxy = s3.Proxy(port)
            proxy.delay = DELAY_SECONDS
            process = multiprocessing.get_context("fork").Process(target=proxy.serve_forever, daemon=True)
            process.start()
            os.environ.update(s3.environment("127.0.0.1", proxy.server_port), SSTREAM_CACHE_GB="0")
            yield "s3://bucket/corpus"
            process.kill()


def main(model: str, corpus: str) -> None:
    with sstream.Cluster() as cluster:
        sstream.extract_features(corpus, layer="benchmark-features", model=model, cluster=cluster)
        sstream.decode(model, corpus, layer="benchmark-decoded", cluster=cluster)
    torch.set_num_threads(1)
    targets, frames = Targets(), stream_epoch(corpus, SELECTION)[0]
    # Selecting every word costs as much as selecting some, and leaves the same chunks as no weighting.
    everything = sstream.Weighting(top_percent=100, exponent=1)
    pairs = [(stream_epoch(corpus, everything)[1], stream_epoch(corpus, None)[1]) for _ in range(STREAM_TURNS)]
    targets.check(
        "time that word weights add to the stream", statistics.median(a / b for a, b in pairs) - 1, at_most=0.05
    )
    streaming = statistics.median(stream_epoch(corpus, SELECTION)[1] for _ in range(5))
    with slow_bucket(corpus) as url:
        disk, bucket, bucket_again, disk_again = map(training_seconds, (corpus, url, url, corpus))
    targets.show("frames a second from the stream", frames / streaming)
    targets.show("frames a second in training", 2 * frames / (disk + disk_again))
    targets.check("speed of the stream over that of training", (disk + disk_again) / 2 / streaming, at_least=10)
    targets.check(
        "speed of training from S3 over that from disk", (disk + disk_again) / (bucket + bucket_again), at_least=0.9
    )
    targets.finish()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
