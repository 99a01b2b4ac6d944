"""`sstream decode` with Whisper beside faster-whisper's batched pipeline, on the same cores.

    python benchmarks/whisper.py hf:NAME CORPUS --at-least RATIO [--every N] [--language CODE]

CORPUS is packed and transcribed. Both decode greedily, give word times, and are told the language. Times
are on the clock, from the audio's bytes to the words, without loading the model. faster-whisper runs in int8.
Both use all cores in one process, take turns shard by shard, and are scored with one normaliser.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch
from ctranslate2.converters import TransformersConverter
from faster_whisper import BatchedInferencePipeline, WhisperModel
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import Shard
from sstream.lang.normalizer import Normalizer
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_model
from sstream.pretrained.loading import local_folder
from sstream.pretrained.whisper import SAMPLE_RATE, WINDOW_SECONDS
from sstream.recognisers import recogniser_for
from sstream.runner.phases import run_phases
from sstream.steps.score import count_errors

Words = Iterator[list[str]]


class FasterWhisper:
    """It has no fallback to higher temperatures, which would only make it slower."""

    def __init__(self, folder: str, corpus: sstream.Corpus, language: str) -> None:
        self._model = WhisperModel(folder, device="cpu", compute_type="int8", cpu_threads=torch.get_num_threads())
        self._corpus = corpus
        self._options = {"language": language, "beam_size": 1, "temperature": 0.0, "word_timestamps": True}

    def batched(self, shard: Shard) -> Words:
        """Give the batched pipeline a shard as one recording, with a clip for each utterance."""
        waveforms = [waveform[: WINDOW_SECONDS * SAMPLE_RATE] for waveform in self._waveforms(shard)]
        edges = np.cumsum([0, *map(len, waveforms)]) / SAMPLE_RATE
        clips = [{"start": start, "end": end} for start, end in pairwise(edges)]
        pipeline = BatchedInferencePipeline(self._model)
        segments, _ = pipeline.transcribe(
            np.concatenate(waveforms), clip_timestamps=clips, vad_filter=False, **self._options
        )
        words: list[list[str]] = [[] for _ in clips]
        for segment in segments:
            middle = (segment.start + segment.end) / 2
            words[min(np.searchsorted(edges, middle, "right"), len(clips)) - 1] += segment.text.split()
        return iter(words)

    def _waveforms(self, shard: Shard) -> Iterator[np.ndarray]:
        return (read_waveform(self._corpus.audio(shard, each), SAMPLE_RATE) for each in self._corpus.utterances(shard))


def converted(model: PretrainedModel, folder: str) -> str:
    """Write the model in the format of CTranslate2, on which faster-whisper runs."""
    with local_folder(model) as source:
        converter = TransformersConverter(source, copy_files=["tokenizer.json", "preprocessor_config.json"])
        return converter.convert(folder, quantization="int8", force=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("--at-least", type=float, required=True, help="the target for the ratio of speeds")
    parser.add_argument("--every", type=int, default=1, help="use every Nth shard")
    parser.add_argument("--language", default="en")
    arguments = parser.parse_args()
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    model, corpus = open_model(arguments.model, arguments.language), sstream.Corpus.open(arguments.corpus)
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = recogniser_for(model), FasterWhisper(converted(model, folder), corpus, arguments.language)

    def with_sstream(shard: Shard, count: int | None = None) -> Words:
        prepared = ours.prepare_shard(corpus, shard, range(count or shard.utterances), None)
        return (row.get("words", []) for row in run_phases(ours, prepared))

    programs: dict[str, Callable[[Shard], Words]] = {
        "sstream": with_sstream,
        "faster-whisper": theirs.batched,
    }
    list(with_sstream(corpus.shards[0], 1))

    shards, normalize = corpus.shards[:: arguments.every], Normalizer(arguments.language)
    seconds, errors, words, targets = Counter[str](), Counter[str](), 0, Targets()
    for shard in shards:
        transcripts = [normalize(each.text.split()) for each in corpus.utterances(shard)]
        words += sum(map(len, transcripts))
        for name, program in programs.items():
            started = time.perf_counter()
            heard = list(program(shard))
            seconds[name] += time.perf_counter() - started
            errors[name] += sum(
                sum(count_errors(*pair)) for pair in zip(transcripts, map(normalize, heard), strict=True)
            )
    targets.show("seconds of speech", speech := sum(shard.seconds for shard in shards))
    for name in programs:
        targets.show(f"{name}: share of real time", seconds[name] / speech)
        targets.show(f"{name}: WER", 100 * errors[name] / words)
    targets.check("speed over faster-whisper", seconds["faster-whisper"] / seconds["sstream"], arguments.at_least)
    targets.check(
        "WER points above faster-whisper", 100 * (errors["sstream"] - errors["faster-whisper"]) / words, at_most=0
    )
    targets.finish()


if __name__ == "__main__":
    main()
