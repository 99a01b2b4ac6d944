"""An epoch of sMBR beside one of cross-entropy, how long LF-MMI waits for its chunks, and LF-MMI from a bucket.

    python benchmarks/sequence.py smbr OUT
    python benchmarks/sequence.py chunks OUT
    python benchmarks/sequence.py bucket OUT

OUT is a finished `selftrain`: with cross-entropy for the first, and with LF-MMI for the others. Its cached stages are
used, and those that are missing are added. Training runs on one thread. The bucket is rclone on loopback, behind a
proxy that adds 50 ms to each request.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch
from targets import Targets

import sstream
from shard_tools.storage import Location, locate
from sstream.recipe.changes import Changes
from sstream.recipe.families import start_run
from sstream.recipe.families.cross_entropy import FrameCriterion
from sstream.recipe.families.sequence import LatticeCriterion, denominator_source
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.run import Run
from sstream.recipe.sweep import finished_run
from sstream.recipe.training import Training, fit
from sstream.stream.batch import Batch
from sstream.stream.source import Source
from sstream.train.loop import Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

sys.path.append(str(Path(__file__).parents[1]))
from tests.support import s3


def epoch_seconds(training: Training, loader_workers: int = 0) -> tuple[float, float]:
    """In the training loop, and of that the wait for batches."""
    load, seconds = Trainer._load, [0.0, 0.0]

    def timed(trainer: Trainer, stream: sstream.Stream) -> Iterable[Batch]:
        started = asked = time.perf_counter()
        batches: Iterator[Batch] = iter(load(trainer, stream))
        for batch in batches:
            seconds[1] += time.perf_counter() - asked
            yield batch
            asked = time.perf_counter()
        seconds[0] += time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder, patch.object(Trainer, "_load", timed):
        fit(locate(folder), training, RuntimeSettings(loader_workers=loader_workers), ProcessGroup(), "An epoch")
    return seconds[0], seconds[1]


def smbr(run: Run, inputs: Inputs, targets: Targets) -> None:
    config, seed = run.config, run.family.seed_system(run, inputs)
    aligned = source_for(run, "transcribed", seed.transcribed, seed.model)
    frames = Training(
        seed.model, [aligned], None, config.train.seed.changed(epochs=1), FrameCriterion(config.criterion), 0
    )
    criterion = LatticeCriterion(config.sequence.changed(criterion="smbr"), seed.model.search.acoustic_scale)
    settings = TrainSettings(epochs=1, learning_rate=config.sequence.learning_rate)
    sequences = Training(seed.model, [denominator_source(run, seed.model)], None, settings, criterion, 0)
    turns = [[epoch_seconds(training)[0] for training in (frames, sequences)] for _ in range(2)]
    cross_entropy, lattices = turns[-1]  # the first turn loads the kernels
    targets.show("seconds of a cross-entropy epoch", cross_entropy)
    targets.show("seconds of an sMBR epoch", lattices)
    targets.check("sMBR over cross-entropy", lattices / cross_entropy, at_most=1.7)


def student_epoch(run: Run, inputs: Inputs) -> Training:
    config, seed = run.config, run.family.seed_system(run, inputs)
    sources = [
        source_for(run, "transcribed", seed.transcribed, seed.model),
        Labeller(run).self_labels("seed", seed.model),
    ]
    return Training(
        seed.model, sources, None, config.train.initial.changed(epochs=1), run.family.criterion(config, sources), 0
    )


def chunks(training: Training, targets: Targets, loader_workers: int) -> None:
    whole, waiting = epoch_seconds(training, loader_workers)
    targets.show("seconds of an epoch on both kinds of speech", whole)
    targets.check("share of it spent waiting for chunks", waiting / whole, at_most=0.1)


def bucket(training: Training, out: Path, targets: Targets, loader_workers: int) -> None:
    def moved(place: Location) -> str:
        return f"s3://bucket/{Path(str(place)).relative_to(out)}"

    def in_bucket(source: Source) -> Source:
        layers = {"layer": source.layer, "features": source.feature_layer, "soft_targets": source.labelling.lattices}
        places = {name: layer and moved(layer.location) for name, layer in layers.items()}
        return source.changed(corpus=moved(source.corpus.location), **places)

    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        shutil.copytree(out, Path(folder, "bucket"), copy_function=os.link, ignore=shutil.ignore_patterns("layers"))
        with s3.serve(Path(folder)) as port, multiprocessing.Manager() as manager:
            proxy = s3.Proxy(port)
            proxy.delay, proxy.ranges = 0.05, manager.list()
            multiprocessing.get_context("fork").Process(target=proxy.serve_forever, daemon=True).start()
            os.environ.update(s3.environment("127.0.0.1", proxy.server_port), SSTREAM_CACHE_GB="0")
            remote = replace(training, sources=list(map(in_bucket, training.sources)))
            one = replace(training.criterion, splittings=training.criterion.splittings[:1])
            epoch_seconds(replace(training, sources=training.sources[:1], criterion=one))  # loads the kernels
            disk, before = epoch_seconds(training, loader_workers)[0], len(proxy.ranges)
            far, waiting = epoch_seconds(remote, loader_workers)
            requests = len(proxy.ranges) - before
    targets.show("seconds of an epoch from disk", disk)
    targets.show("seconds of waiting for batches from S3", waiting)
    targets.check("speed from S3 over that from disk", disk / far, at_least=0.95)
    targets.check(
        "requests for each utterance", requests / sum(len(each.corpus) for each in training.sources), at_most=0.1
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["smbr", "chunks", "bucket"])
    parser.add_argument("out")
    parser.add_argument("--loader-workers", type=int, default=0)
    arguments, targets = parser.parse_args(), Targets()
    torch.set_num_threads(1)
    settings, inputs = finished_run(out := locate(arguments.out))
    config = Changes(settings).config()
    if (config.criterion.kind == "lfmmi") != (arguments.what != "smbr"):
        parser.error(f"{out} was trained with the criterion {config.criterion.kind}")
    with sstream.Cluster(0) as cluster:
        run = start_run(inputs.speech, config, out, cluster, ProcessGroup())
        if arguments.what == "smbr":
            smbr(run, inputs, targets)
        elif arguments.what == "chunks":
            chunks(student_epoch(run, inputs), targets, arguments.loader_workers)
        else:
            bucket(student_epoch(run, inputs), Path(str(out)), targets, arguments.loader_workers)
    targets.finish()


if __name__ == "__main__":
    main()
