"""From FLAC shards to padded batches of filterbanks, beside lhotse Shar and plain webdataset.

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
from pathlib import Path

import kaldi_native_fbank as knf
import lhotse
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


def plain_webdataset(corpus: sstream.Corpus, extract: Callable[[np.ndarray], np.ndarray]) -> Iterator[torch.Tensor]:
    def decode(sample: dict) -> torch.Tensor:
        return torch.from_numpy(extract(soundfile.read(io.BytesIO(sample["flac"]), dtype="float32")[0]))

    def collate(rows: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True), torch.tensor([len(row) for row in rows])

    tars = [str(corpus.location / shard.audio.name) for shard in corpus.shards]
    dataset = webdataset.WebDataset(tars, shardshuffle=100).shuffle(1000).map(decode)
    batched = dataset.batched(round(BATCH_SECONDS * len(corpus) / corpus.seconds), collation_fn=collate)
    return (lengths for _, lengths in DataLoader(batched, batch_size=None))


def main(source: str) -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder, fbank = Path(name), lhotse_fbank()
        sstream.export(source, folder / "flac", format="lhotse")
        corpus = sstream.pack(folder / "flac", folder / "corpus")
        (folder / "shar").mkdir()
        cuts = lhotse.CutSet.from_file(folder / "flac/cuts.jsonl.gz")
        cuts.to_shar(folder / "shar", fields={"recording": "flac"}, shard_size=corpus.shards[0].utterances)
        tools = {
            "sstream": lambda: ours(corpus),
            "lhotse Shar": lambda: shar(folder / "shar"),
            "webdataset with lhotse's filterbank": lambda: plain_webdataset(corpus, lambda x: fbank.extract(x, RATE)),
            "webdataset with kaldi-native-fbank": lambda: plain_webdataset(corpus, native_fbank),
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
