"""`sstream segment` on recordings whose texts were spoilt on purpose, and ctc-segmentation beside it.

    python benchmarks/segment.py MODEL CORPUS LAYER [--speakers N] [--hours H] [--peer]

Each speaker of the packed, transcribed CORPUS becomes one recording. In its text, 2% of the words are replaced by
others of the corpus, 3% of the utterances are dropped, and as many of other speakers are inserted. LAYER is an
alignment of CORPUS, which tells what is really said in each kept stretch. With --hours, the speakers are repeated to
make one recording of that length. --peer needs a CTC model of letters, and `pip install ctc-segmentation`.
"""

from __future__ import annotations

import argparse
import random
import resource
import tempfile
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.layers.info import WordsInfo
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.files import open_model
from sstream.runner.runtime import Runtime
from sstream.steps.score import count_errors

RATE = 16000
PEER_THRESHOLDS = -0.5, -1.0, -2.0


class Spoken(NamedTuple):
    """An utterance's audio file, its words, and the time of each word's middle."""

    audio: bytes
    words: list[str]
    times: list[float]


class Kept(NamedTuple):
    recording: str
    start: float
    end: float
    text: str


def read_speakers(corpus: sstream.Corpus, layer: sstream.Layer) -> dict[str, list[Spoken]]:
    speakers, step = defaultdict(list), WordsInfo.of(layer).frame_seconds
    for shard in corpus.shards:
        for each, row in zip(corpus.utterances(shard), layer.read(shard).table.to_pylist(), strict=True):
            if len(words := each.text.split()) == len(row["words"] or ()):
                times = step * (np.array(row["word_starts"]) + row["word_ends"]) / 2
                speakers[each.speaker].append(Spoken(corpus.audio(shard, each), words, times.tolist()))
    return speakers


def write_recording(path: Path, own: Iterable[Spoken], others: list[Spoken], seconds: float) -> Spoken:
    """Write the audio and its spoilt text, with an utterance on each line. Return what is really said in it."""
    rng, vocabulary = random.Random(path.name), [word for each in others for word in each.words]
    truth, lines, length = Spoken(b"", [], []), [], 0.0
    with soundfile.SoundFile(path, "w", RATE, 1) as file:
        for each in own:
            file.write(waveform := read_waveform(each.audio, RATE))
            truth.words.extend(each.words)
            truth.times.extend(length + at for at in each.times)
            if rng.random() > 0.03:
                lines.append([rng.choice(vocabulary) if rng.random() < 0.02 else word for word in each.words])
            if rng.random() < 0.03:
                lines.append(rng.choice(others).words)
            if (length := length + len(waveform) / RATE) >= seconds:
                break
    path.with_suffix(".txt").write_text("".join(" ".join(words) + "\n" for words in lines))
    return truth


def judge(kept: Iterable[Kept], truths: dict[str, Spoken]) -> tuple[float, float]:
    """Return the percentage of the spoken words that lie in kept stretches, and the kept text's error rate on those."""
    words = errors = 0
    for recording, start, end, text in kept:
        truth = truths[recording]
        said = truth.words[bisect_left(truth.times, start) : bisect_left(truth.times, end)]
        words, errors = words + len(said), errors + sum(count_errors(said, text.split()))
    return 100 * words / sum(len(truth.words) for truth in truths.values()), 100 * errors / max(words, 1)


def peer_segments(model: CtcModel, path: Path) -> Iterator[tuple[Kept, float]]:
    """Yield each line of the text where ctc-segmentation puts it, with its score."""
    import ctc_segmentation as peer

    names, lines = list(model.tokens.names), path.with_suffix(".txt").read_text().splitlines()
    config = peer.CtcSegmentationParameters(
        char_list=names, blank=model.tokens.blank, index_duration=model.frame_seconds
    )
    matrix, begins = peer.prepare_token_list(
        config, [np.array(model.tokenizer.library(line).input_ids) for line in lines]
    )
    timings, scores, _ = peer.ctc_segmentation(config, model.logprobs(read_waveform(path.read_bytes(), RATE)), matrix)
    for line, (start, end, score) in zip(
        lines, peer.determine_utterance_segments(config, begins, scores, timings, lines), strict=True
    ):
        yield Kept(path.stem, start, end, line), score


def main(folder: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in "model", "corpus", "layer":
        parser.add_argument(name)
    parser.add_argument("--speakers", type=int, help="use only the first N")
    parser.add_argument("--hours", type=float)
    parser.add_argument("--peer", action="store_true")
    arguments, targets, source = parser.parse_args(), Targets(), folder / "source"
    corpus = sstream.Corpus.open(arguments.corpus)
    speakers = read_speakers(corpus, sstream.Layer.open(corpus, arguments.layer))
    source.mkdir()
    if arguments.hours:
        everything = [each for own in speakers.values() for each in own]
        truths = {"all": write_recording(source / "all.flac", cycle(everything), everything, 3600 * arguments.hours)}
    else:
        truths = {}
        for name, own in list(speakers.items())[: arguments.speakers]:
            others = [each for other, theirs in speakers.items() if other != name for each in theirs]
            truths[name] = write_recording(source / f"{name}.flac", own, others, np.inf)
    targets.show("hours of speech", sum(truth.times[-1] for truth in truths.values()) / 3600)

    started = time.process_time()
    result = sstream.segment(arguments.model, source, folder / "corpus", cluster=sstream.Cluster(0))
    targets.show("sstream: processor seconds", time.process_time() - started)
    targets.show("sstream: peak MiB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    kept, wrong = judge((Kept(u.recording, u.start, u.start + u.seconds, u.text) for u in result if u.text), truths)
    targets.check("sstream: percent of spoken words kept", kept, at_least=85)
    targets.check("sstream: percent of those wrong", wrong, at_most=0.5)
    if arguments.peer:
        started, model = time.process_time(), CtcModel(open_model(arguments.model), Runtime("cpu"))
        found = [pair for name in truths for pair in peer_segments(model, source / f"{name}.flac")]
        targets.show("ctc-segmentation: processor seconds", time.process_time() - started)
        for threshold in PEER_THRESHOLDS:
            kept, wrong = judge((each for each, score in found if score >= threshold), truths)
            targets.show(f"ctc-segmentation above {threshold}: percent kept", kept)
            targets.show(f"ctc-segmentation above {threshold}: percent wrong", wrong)
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
