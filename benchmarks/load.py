"""From FLAC shards to padded batches of filterbanks, beside lhotse Shar, webdataset, litdata and `datasets`.

    python benchmarks/load.py CORPUS

CORPUS is packed, at 16 kHz. Its audio is written as FLAC in each tool's own shards. Each tool then reads shuffled
epochs in this process with one thread, in batches of about 200 s with 40 bands, and the tools take turns.
"""

from __future__ import annotations

import io
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import datasets
import kaldi_native_fbank as knf
import lhotse
import litdata
import numpy as np
import soundfile
import torch
import webdataset
from lhotse.dataset import DynamicBucketingSampler, IterableDatasetWrapper, K2SpeechRecognitionDataset, OnTheFlyFeatures
from targets import Targets
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader

import sstream

BATCH_SECONDS, BINS, RATE, TURNS = 200, 40, 16000, 3


def ours(corpus: sstream.Corpus) -> Iterable[torch.Tensor]:
    return (batch.lengths for batch in DataLoader(sstream.Stream(corpus, batch_seconds=BATCH_SECONDS), batch_size=None))


def lhotse_fbank() -> lhotse.Fbank:
    return lhotse.Fbank(lhotse.FbankConfig(num_filters=BINS))


def shar(folder: Path) -> Iterable[torch.Tensor]:
    cuts = lhotse.CutSet.from_shar(in_dir=folder, shuffle_shards=True)
    sampler = DynamicBucketingSampler(
        cuts, shuffle=True, max_duration=BATCH_SECONDS, duration_bins=[3, 5, 7, 9, 11, 13, 15, 20]
    )
    dataset = K2SpeechRecognitionDataset(input_strategy=OnTheFlyFeatures(lhotse_fbank()))
    loader = DataLoader(IterableDatasetWrapper(dataset, sampler), batch_size=None)
    return (batch["supervisions"]["num_frames"] for batch in loader)


def native_fbank(samples: np.ndarray) -> np.ndarray:
    options = knf.FbankOptions()
    options.frame_opts.dither, options.mel_opts.num_bins = 0, BINS
    fbank = knf.OnlineFbank(options)
    fbank.accept_waveform(RATE, samples * 32768)
    return np.stack([fbank.get_frame(n) for n in range(fbank.num_frames_ready)])


def from_webdataset(corpus: sstream.Corpus) -> Iterator[dict]:
    tars = [str(corpus.location / shard.audio.name) for shard in corpus.shards]
    return iter(webdataset.WebDataset(tars, shardshuffle=100).shuffle(1000))


def from_litdata(folder: Path) -> Iterator[dict]:
    return iter(litdata.StreamingDataset(str(folder), shuffle=True))


def from_datasets(folder: Path) -> Iterator[dict]:
    stream = datasets.IterableDataset.from_parquet(sorted(map(str, folder.glob("*.parquet"))))
    return iter(stream.shuffle(buffer_size=1000))


def batches(samples: Iterator[dict], size: int, extract: Callable[[np.ndarray], np.ndarray]) -> Iterator[torch.Tensor]:
    """Do what a user adds to a loader of bytes: decode the audio, extract its features, and pad them into batches."""
    waveforms = (soundfile.read(io.BytesIO(sample["flac"]), dtype="float32")[0] for sample in samples)
    while rows := [torch.from_numpy(extract(waveform)) for waveform in islice(waveforms, size)]:
        torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
        yield torch.tensor([len(row) for row in rows])


def write_other_shards(corpus: sstream.Corpus, folder: Path) -> None:
    """Write the corpus's audio as parquet for `datasets`, and as litdata's chunks, in shards of the same size."""
    datasets.disable_progress_bars()
    (folder / "parquet").mkdir()
    chunks = litdata.streaming.Cache(str(folder / "litdata"), chunk_size=corpus.shards[0].utterances)
    numbers = iter(range(len(corpus)))
    for number, shard in enumerate(corpus.shards):
        files = [bytes(corpus.audio(shard, each)) for each in corpus.utterances(shard)]
        datasets.Dataset.from_dict({"flac": files}).to_parquet(folder / "parquet" / f"{number}.parquet")
        for file in files:
            chunks[next(numbers)] = {"flac": file}
    chunks.done()
    chunks.merge()


def main(source: str) -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder, fbank = Path(name), lhotse_fbank()
        sstream.export(source, folder / "flac", format="lhotse")
        corpus = sstream.pack(folder / "flac", folder / "corpus")
        (folder / "shar").mkdir()
        cuts = lhotse.CutSet.from_file(folder / "flac/cuts.jsonl.gz")
        cuts.to_shar(folder / "shar", fields={"recording": "flac"}, shard_size=corpus.shards[0].utterances)
        write_other_shards(corpus, folder)
        size, extract = round(BATCH_SECONDS * len(corpus) / corpus.seconds), partial(fbank.extract, sampling_rate=RATE)
        tools = {
            "sstream": lambda: ours(corpus),
            "lhotse Shar": lambda: shar(folder / "shar"),
            "webdataset with lhotse's filterbank": lambda: batches(from_webdataset(corpus), size, extract),
            "webdataset with kaldi-native-fbank": lambda: batches(from_webdataset(corpus), size, native_fbank),
            "litdata with lhotse's filterbank": lambda: batches(from_litdata(folder / "litdata"), size, extract),
            "datasets with lhotse's filterbank": lambda: batches(from_datasets(folder / "parquet"), size, extract),
        }
        frames, seconds = Counter[str](), Counter[str]()
        for epoch in tools.values():
            next(iter(epoch()))
        for tool, epoch in [*tools.items()] * TURNS:
            started = time.perf_counter()
            frames[tool] += sum(int(lengths.sum()) for lengths in epoch())
            seconds[tool] += time.perf_counter() - started
    targets = Targets()
    for tool in tools:
        targets.show(f"{tool}: times real time", frames[tool] / 100 / seconds[tool])
    for tool in list(tools)[1:]:
        ratio = frames["sstream"] / seconds["sstream"] / (frames[tool] / seconds[tool])
        targets.check(f"speed over {tool}", ratio, at_least=1.5)
    targets.finish()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
