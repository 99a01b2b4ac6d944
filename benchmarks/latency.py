"""How soon a model from scratch gives its words for a clip of 5 s: in a new process, and once it is loaded.

    python benchmarks/latency.py MODEL AUDIO

The clip is the start of AUDIO. Each figure is the median of five runs, after one that fills the caches.
"""

from __future__ import annotations

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import soundfile
from targets import Targets

import sstream

CLIP_SECONDS, RUNS = 5, 5


def median_seconds(measure: Callable[[], float]) -> float:
    return statistics.median([measure() for _ in range(1 + RUNS)][1:])


def seconds_to_first_line(*arguments: str) -> float:
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-u", *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        line, seconds = process.stdout.readline(), time.perf_counter() - started
        process.stdout.read()
    if process.returncode or not line.strip():
        sys.exit(f"{' '.join(arguments)} failed, or printed nothing")
    return seconds


def main(model: str, audio: str) -> None:
    (samples, rate), targets = soundfile.read(audio), Targets()
    clip = samples[: CLIP_SECONDS * rate]
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(file := Path(folder, "clip.wav"), clip, rate)
        command = median_seconds(lambda: seconds_to_first_line("-m", "sstream", "transcribe", model, str(file)))
    targets.check("sstream transcribe: seconds to the words", command, at_most=3)
    targets.show(
        "times as long as importing torch",
        command / median_seconds(lambda: seconds_to_first_line("-c", "import torch; print(1)")),
    )
    targets.check(
        "sstream --help: seconds", median_seconds(lambda: seconds_to_first_line("-m", "sstream", "--help")), at_most=0.5
    )
    loaded = sstream.load(model)

    def transcribe() -> float:
        started = time.perf_counter()
        loaded.transcribe(clip, rate)
        return time.perf_counter() - started

    targets.check("a loaded model: seconds", median_seconds(transcribe), at_most=0.25)
    targets.finish()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
