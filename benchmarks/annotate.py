"""`annotate` with a trivial function, beside a loop that only reads and decodes the same audio. Both use one core.

python benchmarks/annotate.py CORPUS
"""

from __future__ import annotations

import sys
import tempfile
import time
from typing import Any

import numpy as np
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import ShardAudio

TURNS = 3


def count_samples(utterances: list[Any], waveforms: list[np.ndarray]) -> list[dict[str, int]]:
    return [{"samples": len(waveform)} for waveform in waveforms]


def read(corpus: sstream.Corpus) -> None:
    for shard in corpus.shards:
        audio = ShardAudio(corpus, shard, corpus.utterances(shard))
        for number in range(shard.utterances):
            read_waveform(audio[number], 16000)


def annotate(corpus: sstream.Corpus) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sstream.annotate(corpus, count_samples, layer=f"{folder}/samples", workers=0)


def main() -> None:
    corpus, targets, seconds = sstream.Corpus(sys.argv[1]), Targets(), {read: [], annotate: []}
    for _ in range(TURNS):
        for work, times in seconds.items():
            started = time.perf_counter()
            work(corpus)
            times.append(time.perf_counter() - started)
    targets.show("reading, times real time", corpus.seconds / min(seconds[read]))
    targets.check("annotate's share of that speed", min(seconds[read]) / min(seconds[annotate]), at_least=0.9)
    targets.finish()


if __name__ == "__main__":
    main()
