"""`decode` on a GPU, from shards to a committed layer, beside a tuned transformers script and the network alone.

    python benchmarks/gpu.py CORPUS [--hours 20] [--lm ARPA] [--random] [--only NAME...]

CORPUS is packed speech of under 30 s an utterance, which is repeated up to --hours. The script reads the same shards in
loader workers, and runs batches of similar lengths in bfloat16. Start-up is not counted: each clock starts once a fifth
of the audio is done. With --random, no model is downloaded: see random_models.py. Whisper's second attempts are then
left out, since every window would need them. To rehearse on a CPU, add --random --layers 1 --hours 0.05.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import random_models
import torch
import transformers
from targets import Targets

import sstream
from shard_tools.audio.waveform import encode_audio, read_waveform
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.files import open_model
from sstream.pretrained.framing import Framing
from sstream.pretrained.loading import local_folder
from sstream.recognisers import recogniser_for
from sstream.runner.runtime import Runtime
from sstream.steps.decode import DecodeJob

MODELS = {
    "wav2vec2": ("hf:facebook/wav2vec2-base-960h", transformers.AutoModelForCTC),
    "parakeet-ctc": ("hf:nvidia/parakeet-ctc-0.6b", transformers.AutoModelForCTC),
    "parakeet-tdt": ("hf:nvidia/parakeet-tdt-0.6b-v3", transformers.ParakeetForTDT),
    "whisper": ("hf:openai/whisper-large-v3-turbo", transformers.WhisperForConditionalGeneration),
}
RATE, CORES, DEVICE = 16000, len(os.sched_getaffinity(0)), Runtime().torch_device
SCRIPT_ROWS = 128 if DEVICE.type == "cuda" else 2
WHISPER_SHARE = 0.25  # of the hours, since the script takes long


def repeated(corpus: sstream.Corpus, hours: float, folder: Path) -> sstream.Corpus:
    """Pack the speech as FLAC, over and over. Each repetition is another speaker."""
    (source := folder / "source").mkdir()
    clips = [(shard, each) for shard in corpus.shards for each in corpus.utterances(shard) if each.seconds < 30]
    lines, seconds = ["id,path,speaker"], 0.0
    for number, (shard, each) in enumerate(cycle(clips)):
        if not (path := source / f"{number % len(clips)}.flac").exists():
            path.write_bytes(encode_audio(read_waveform(corpus.audio(shard, each), RATE), RATE))
        lines.append(f"{number},{path.name},{each.speaker}-{number // len(clips)}")
        if (seconds := seconds + each.seconds) > 3600 * hours:
            break
    (source / "all.csv").write_text("\n".join(lines))
    return sstream.pack(source / "all.csv", folder / "corpus", shard_size=min(256, max(number // (5 * CORES), 1)))


def steady_speed(done: list[tuple[float, float]]) -> float:
    """Return times real time, from pairs of a moment and the seconds of audio that were finished then."""
    moments, seconds = np.array(sorted(done)).T
    first = min(np.searchsorted(seconds.cumsum(), seconds.sum() / 5), len(seconds) - 2)
    return seconds[first + 1 :].sum() / (moments[-1] - moments[first])


def with_sstream(model: Any, corpus: sstream.Corpus, cluster: sstream.Cluster, job: type, folder: Path) -> float:
    layer = cluster.run(job(recogniser_for(model).start_layer(corpus, folder), model, None), "Decoding")
    print(f"{layer.totals()['words'] / corpus.seconds:.1f} words a second")
    return steady_speed(
        [((folder / f"commits/{each.name}.json").stat().st_mtime, each.seconds) for each in corpus.shards]
    )


def sorted_batches(corpus: sstream.Corpus) -> list[list[tuple[Any, Any]]]:
    clips = sorted(
        ((s, each) for s in corpus.shards for each in corpus.utterances(s)), key=lambda pair: pair[1].seconds
    )
    batches = [clips[first : first + SCRIPT_ROWS] for first in range(0, len(clips), SCRIPT_ROWS)]
    return [batches[number] for number in np.random.default_rng(0).permutation(len(batches))]


def read(corpus: sstream.Corpus, batch: list[tuple[Any, Any]]) -> list[np.ndarray]:
    return [read_waveform(corpus.audio(*pair), RATE) for pair in batch]


@torch.inference_mode()
def with_script(model: Any, kind: str, corpus: sstream.Corpus) -> Iterator[tuple[float, float]]:
    with local_folder(model) as folder:
        network = MODELS[kind][1].from_pretrained(folder, dtype=torch.bfloat16).to(DEVICE).eval()
        extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    padding = "max_length" if kind == "whisper" else "longest"

    def collate(batch: list[tuple[Any, Any]]) -> tuple[dict[str, torch.Tensor], float]:
        inputs = extractor(read(corpus, batch), sampling_rate=RATE, padding=padding, return_tensors="pt")
        return dict(inputs), sum(each.seconds for _, each in batch)

    options = {"num_workers": CORES - 1, "collate_fn": collate, "pin_memory": DEVICE.type == "cuda"}
    for inputs, seconds in torch.utils.data.DataLoader(sorted_batches(corpus), None, **options):
        inputs = transformers.BatchFeature(inputs).to(DEVICE, dtype=torch.bfloat16, non_blocking=True)
        if kind == "whisper":
            tokens = network.generate(**inputs, language="en")
        else:
            tokens = (
                network.generate(**inputs).sequences if kind == "parakeet-tdt" else network(**inputs).logits.argmax(2)
            )
        tokenizer.batch_decode(tokens.cpu(), skip_special_tokens=True)
        yield time.time(), seconds


@torch.inference_mode()
def network_alone(model: Any, corpus: sstream.Corpus) -> float:
    """Return the speed of our own batched network, with its features, on waveforms that are already in memory."""
    network = Framing(model, architecture_of(model).load(model), Runtime()).network
    batches, done = list(map(partial(read, corpus), sorted_batches(corpus)[:20])), []
    for batch in batches:
        network(batch)[0].sum().item()
        done.append((time.time(), sum(map(len, batch)) / RATE))
    return steady_speed(done)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus")
    parser.add_argument("--hours", type=float, default=20)
    parser.add_argument("--lm", help="a trigram, with which Parakeet CTC also decodes into lattices")
    parser.add_argument("--random", action="store_true", help="use random weights")
    parser.add_argument("--layers", type=int, help="give the random encoders only so many layers")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as scratch, sstream.Cluster() as cluster:
        whole = repeated(sstream.Corpus(arguments.corpus), arguments.hours, Path(scratch))
        speech = np.concatenate(read(whole, sorted_batches(whole)[0][:2]))
        for kind in arguments.only:
            folder, corpus, job = Path(scratch, kind), whole, DecodeJob
            ours = theirs = MODELS[kind][0]
            if kind == "whisper":
                corpus = replace(whole, shards=whole.shards[: max(round(WHISPER_SHARE * len(whole.shards)), 3)])
            if (
                arguments.random and kind == "whisper"
            ):  # Our windows are nearly full, and the script's hold one utterance.
                ours, job = (
                    random_models.write_whisper(folder / "ours", 26, arguments.layers),
                    random_models.FirstAttemptsJob,
                )
                theirs = random_models.write_whisper(folder / "theirs", whole.seconds / len(whole), arguments.layers)
            elif arguments.random:
                ours = theirs = random_models.write_ctc_or_transducer(kind, folder / "model", speech, arguments.layers)
            model = open_model(ours, "en")
            speed = with_sstream(model, corpus, cluster, job, folder / "words")
            script_speed = steady_speed(list(with_script(open_model(theirs, "en"), kind, corpus)))
            targets.show(f"{kind}: times real time", speed)
            targets.check(f"{kind}: speed over the script", speed / script_speed, at_least=1.5)
            if recogniser_for(model).takes_graph:
                targets.check(
                    f"{kind}: share of the network's speed", speed / network_alone(model, corpus), at_least=0.8
                )
            if kind == "parakeet-ctc" and arguments.lm:
                sstream.import_hf(ours, folder / "graph", lm=arguments.lm)
                speed = with_sstream(open_model(folder / "graph"), corpus, cluster, job, folder / "lattices")
                targets.check(f"{kind} into lattices: times real time", speed, at_least=2000)
            torch.cuda.empty_cache()
    targets.finish()


if __name__ == "__main__":
    main()
