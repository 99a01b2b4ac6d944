"""The share of words that cutting at pauses leaves out, in noise and with speakers of different loudness.

    python benchmarks/lost_words.py CORPUS LAYER

CORPUS is clean speech, and LAYER has the times of its words. The utterances are shuffled and joined into one recording,
with a pause of 6 s after every fourth. A word is lost if over a tenth of its energy is left out. A cut is in speech
if the clean frame there is less than 20 dB below the loudest within a second.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from targets import Targets

import sstream
from shard_tools.audio import pauses
from shard_tools.audio.waveform import read_waveform
from shard_tools.layer import Layer
from sstream.layers.info import WordsInfo

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.noises import NOISES, RATE, with_noise

STEP = round(RATE * pauses.FRAME_SECONDS)
PAUSE_FRAMES, LONGEST_FRAMES, PADDING_FRAMES = 600, 3000, 30


class Joined(NamedTuple):
    """A recording, with the first and the end frame of each word, and whether each frame lies in a long pause."""

    samples: np.ndarray
    words: np.ndarray
    is_pause: np.ndarray


def timed_utterances(layer: Layer) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each utterance's samples, all at one level, and the frames of its words."""
    corpus, scale = layer.corpus, WordsInfo.of(layer).frame_seconds / pauses.FRAME_SECONDS
    for shard in corpus.shards:
        for utterance, row in zip(corpus.utterances(shard), layer.read(shard).table.to_pylist(), strict=True):
            if row["words"]:
                samples = read_waveform(corpus.audio(shard, utterance), RATE)
                samples = np.pad(0.05 * samples / samples.std(), (0, -len(samples) % STEP))
                yield samples, np.rint(np.column_stack([row["word_starts"], row["word_ends"]]) * scale).astype(int)


def join(utterances: list[tuple[np.ndarray, np.ndarray]], decibels_apart: float) -> Joined:
    """Every second utterance is made quieter by `decibels_apart`."""
    parts, words, is_pause = [], [], list[bool]()
    for number, (samples, frames) in enumerate(utterances):
        pause = PAUSE_FRAMES if number % 4 == 3 else 0
        parts += [samples * 10 ** (-decibels_apart * (number % 2) / 20), np.zeros(pause * STEP, np.float32)]
        words.append(frames + len(is_pause))
        is_pause += [False] * (len(samples) // STEP) + [True] * pause
    return Joined(np.concatenate(parts), np.concatenate(words), np.array(is_pause))


def measure(name: str, clean: Joined, samples: np.ndarray, targets: Targets) -> None:
    levels = pauses.frame_levels(np.split(samples, range(1000 * STEP, len(samples), 1000 * STEP)), STEP)
    kept, pieces = np.zeros(len(levels), bool), list(pauses.find_speech(levels, LONGEST_FRAMES, PADDING_FRAMES))
    for start, end in pieces:
        kept[start:end] = True
    energies = (clean.samples.reshape(-1, STEP) ** 2).sum(axis=1)
    lost = [energies[a:z][~kept[a:z]].sum() > 0.1 * energies[a:z].sum() for a, z in clean.words]
    targets.check(f"{name}: % of words lost", 100 * np.mean(lost), at_most=0.5)
    targets.show(f"{name}: % of long pauses dropped", 100 * np.mean(~kept[clean.is_pause]))
    cuts = [end for (_, end), (start, _) in pairwise(pieces) if start == end]
    in_speech = sum(energies[cut] > 0.01 * energies[cut - 100 : cut + 100].max() for cut in cuts)
    targets.show(f"{name}: cuts in speech, of {len(cuts)}", in_speech)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus")
    parser.add_argument("layer")
    arguments, targets, rng = parser.parse_args(), Targets(), np.random.default_rng(0)
    utterances = list(timed_utterances(Layer.open(sstream.Corpus.open(arguments.corpus), arguments.layer)))
    utterances = [utterances[number] for number in rng.permutation(len(utterances))]
    even, uneven = join(utterances, 0), join(utterances, 30)
    targets.show("words", len(even.words))
    for decibels in 40, 15:
        measure(f"{decibels} dB above white noise", even, with_noise(even.samples, "white", decibels, rng), targets)
    for kind in NOISES:
        measure(f"5 dB above {kind} noise", even, with_noise(even.samples, kind, 5, rng), targets)
    measure("speakers 30 dB apart", uneven, uneven.samples, targets)
    for kind in "white", "pink":
        noise = with_noise(even.samples, kind, 35, rng) - even.samples
        measure(f"the quieter 5 dB above {kind} noise", uneven, uneven.samples + noise, targets)
    targets.finish()


if __name__ == "__main__":
    main()
