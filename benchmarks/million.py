"""A million tiny utterances beside a hundred thousand: peak memory, and the wait for a first batch.

    python benchmarks/million.py FOLDER

Each measurement is made in a process of its own. The corpora, about 5 GB, are left in FOLDER, which must be new.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import soundfile
from targets import Targets

import sstream

SIZES = 100_000, 1_000_000
SOUNDS = 64


def write_source(folder: Path, count: int) -> None:
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for number in range(SOUNDS):
        soundfile.write(folder / f"{number}.flac", 0.002 * rng.standard_normal(rng.integers(600, 1200)), 8000)
    for name, value in {"wav.scp": "{sound}.flac", "text": "word {n}", "utt2spk": "s{speaker:05d}"}.items():
        with (folder / name).open("w") as file:
            file.writelines(f"u{n:07d} {value.format(n=n, sound=n % SOUNDS, speaker=n // 100)}\n" for n in range(count))


def make_stream(folder: Path) -> sstream.Stream:
    return sstream.Stream(folder / "corpus", features={"sample_rate": 8000}, batch_seconds=20)


def pack(folder: Path) -> int:
    return len(sstream.pack(folder / "source", folder / "corpus", cluster=sstream.Cluster(workers=0)))


def epoch(folder: Path) -> int:
    return sum(len(batch.ids) for batch in make_stream(folder))


def first_batch(folder: Path, state: dict | None = None) -> float:
    """Seconds from before the stream is made. Importing torch and Numba is not counted."""
    from sstream.features.frontends import frontend_for
    from sstream.features.settings import FeatureSettings

    assert sstream.Stream and frontend_for(FeatureSettings()).compute(np.zeros(800)).matrix.size
    started, stream = time.perf_counter(), make_stream(folder)
    if state:
        stream.load_state_dict(state)
    next(iter(stream))
    return time.perf_counter() - started


def _with_peak(function: Callable, *arguments: object) -> tuple[float, float]:
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def alone(function: Callable, *arguments: object) -> tuple[float, float]:
    """The result, and the peak memory in MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def main(root: Path) -> None:
    targets, folders = Targets(), [root / str(count) for count in SIZES]
    for folder, count in zip(folders, SIZES, strict=True):
        write_source(folder / "source", count)
    for work in pack, epoch:
        counts, peaks = zip(*(alone(work, folder) for folder in folders), strict=True)
        assert counts == SIZES
        for count, peak in zip(SIZES, peaks, strict=True):
            targets.show(f"{work.__name__}: peak MiB with {count:,}", peak)
        targets.check(f"{work.__name__}: ratio of the peaks", peaks[1] / peaks[0], at_most=1.5)
    stream = make_stream(folders[-1])
    late = stream.state_dict(steps=int(0.9 * len(stream)))
    targets.check("seconds to the first batch", alone(first_batch, folders[-1])[0], at_most=2)
    targets.check("seconds to the first batch of a resume at 90%", alone(first_batch, folders[-1], late)[0], at_most=2)
    targets.finish()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
