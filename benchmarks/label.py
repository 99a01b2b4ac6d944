"""From audio files to stored words, beside Ray Data's `map_batches` around a transformers pipeline.

    python benchmarks/label.py hf:NAME CORPUS [--every N]

NAME is a CTC model, and CORPUS is packed, transcribed speech at 16 kHz. Its audio is first written as FLAC files. Each
program then labels them greedily, with word times, on one actor for each core. Times are on the clock. They include
starting the actors and loading the model, and for sstream packing the audio too.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from pathlib import Path

import pyarrow.parquet
import soundfile
from huggingface_hub import hf_hub_download
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.cluster.connect import connect
from sstream.steps.score import count_errors

RATE, CORES = 16000, len(os.sched_getaffinity(0))


def with_sstream(model: str, audio: Path, out: Path) -> float:
    """Return the word error rate."""
    corpus = sstream.pack(audio, out)
    with sstream.Cluster(CORES) as cluster:
        sstream.decode(model, corpus, layer="words", cluster=cluster)
    return sstream.score(corpus, layer="words").wer


def with_ray_data(model: str, audio: Path, out: Path) -> float:
    """Return the word error rate. The pipeline takes one file at a time, as padding would change this model's words."""
    import ray.data

    # The embedded Ray has a HOME of its own, so its actors are given the model's folder in the driver's cache.
    folder = str(Path(hf_hub_download(model.removeprefix("hf:"), "config.json")).parent)

    class Transcriber:
        def __init__(self) -> None:
            import transformers

            self._pipeline = transformers.pipeline("automatic-speech-recognition", folder)

        def __call__(self, batch: dict) -> dict:
            waveforms = [soundfile.read(path, dtype="float32")[0] for path in batch["item"]]
            heard = self._pipeline(waveforms, return_timestamps="word")
            times = [[float(time) for word in each["chunks"] for time in word["timestamp"]] for each in heard]
            return {"path": batch["item"], "text": [each["text"] for each in heard], "times": times}

    ray.data.DataContext.get_current().enable_progress_bars = False
    files = ray.data.from_items(sorted(map(str, audio.rglob("*.flac"))))
    actors = ray.data.ActorPoolStrategy(size=CORES)
    files.map_batches(Transcriber, compute=actors, num_cpus=1, batch_size=8).write_parquet(str(out))
    rows = pyarrow.parquet.read_table(out).to_pylist()
    pairs = [(Path(row["path"]).with_suffix(".txt").read_text().split(), row["text"].split()) for row in rows]
    return 100 * sum(sum(count_errors(*pair)) for pair in pairs) / sum(len(said) for said, _ in pairs)


def write_files(corpus: sstream.Corpus, every: int, folder: Path) -> float:
    """Write every Nth utterance as a FLAC file beside its transcript, and return their seconds."""
    chosen = [(shard, each) for shard in corpus.shards for each in corpus.utterances(shard)][::every]
    for number, (shard, each) in enumerate(chosen):
        soundfile.write(folder / f"{number}.flac", read_waveform(corpus.audio(shard, each), RATE), RATE)
        (folder / f"{number}.txt").write_text(each.text)
    return sum(each.seconds for _, each in chosen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance")
    arguments, targets, seconds, wer = parser.parse_args(), Targets(), {}, {}
    with tempfile.TemporaryDirectory() as audio, tempfile.TemporaryDirectory() as out:
        speech = write_files(sstream.Corpus.open(arguments.corpus), arguments.every, Path(audio))
        targets.show("seconds of speech", speech)
        for name, program in ("sstream", with_sstream), ("Ray Data", with_ray_data):
            # Ray Data writes in tasks of its own, which would never start if the actors held all of Ray's CPUs.
            with connect(None, CORES + 1, 1):
                started = time.perf_counter()
                wer[name] = program(arguments.model, Path(audio), Path(out, program.__name__))
                seconds[name] = time.perf_counter() - started
            targets.show(f"{name}: share of real time", seconds[name] / speech)
            targets.show(f"{name}: WER", wer[name])
    targets.check("speed over Ray Data", seconds["Ray Data"] / seconds["sstream"], at_least=1.5)
    targets.check("WER points above Ray Data", wer["sstream"] - wer["Ray Data"], at_most=0.02 * wer["Ray Data"])
    targets.finish()


if __name__ == "__main__":
    main()
