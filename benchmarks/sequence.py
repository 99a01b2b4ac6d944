"""An epoch of sMBR beside one of cross-entropy, and how long LF-MMI waits for its chunks.

    python benchmarks/sequence.py smbr OUT
    python benchmarks/sequence.py chunks OUT

OUT is a finished `selftrain`: with cross-entropy for the first, and with LF-MMI for the second. Its cached stages are
used, and those that are missing are added. Training runs on one thread.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterable, Iterator
from unittest.mock import patch

import torch
from targets import Targets

import sstream
from shard_tools.storage import locate
from sstream.recipe.changes import Changes
from sstream.recipe.families import FAMILIES
from sstream.recipe.families.cross_entropy import FrameCriterion
from sstream.recipe.families.sequence import LatticeCriterion, denominator_source
from sstream.recipe.features import source_for
from sstream.recipe.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.run import Run
from sstream.recipe.sweep import finished_run
from sstream.recipe.training import Training, fit
from sstream.stream.batch import Batch
from sstream.train.loop import Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings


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


def chunks(run: Run, inputs: Inputs, targets: Targets, loader_workers: int) -> None:
    config, seed = run.config, run.family.seed_system(run, inputs)
    sources = [
        source_for(run, "transcribed", seed.transcribed, seed.model),
        Labeller(run).self_labels("seed", seed.model),
    ]
    training = Training(
        seed.model, sources, None, config.train.initial.changed(epochs=1), run.family.criterion(config, sources), 0
    )
    whole, waiting = epoch_seconds(training, loader_workers)
    targets.show("seconds of an epoch on both kinds of speech", whole)
    targets.check("share of it spent waiting for chunks", waiting / whole, at_most=0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["smbr", "chunks"])
    parser.add_argument("out")
    parser.add_argument("--loader-workers", type=int, default=0)
    arguments, targets = parser.parse_args(), Targets()
    torch.set_num_threads(1)
    settings, inputs = finished_run(out := locate(arguments.out))
    config = Changes(settings).config()
    if (config.criterion.kind == "lfmmi") != (arguments.what == "chunks"):
        parser.error(f"{out} was trained with the criterion {config.criterion.kind}")
    with sstream.Cluster(0) as cluster:
        run = Run(inputs.speech, config, FAMILIES[config.criterion.kind], out, cluster, ProcessGroup())
        if arguments.what == "smbr":
            smbr(run, inputs, targets)
        else:
            chunks(run, inputs, targets, arguments.loader_workers)
    targets.finish()


if __name__ == "__main__":
    main()
