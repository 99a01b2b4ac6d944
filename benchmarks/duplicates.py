"""How well the survey finds the same audio again, and how its search grows.

    python benchmarks/duplicates.py --corpus CORPUS [--corpus ...] [--copies 100] [--million]

Utterances of the first corpus are recoded, resampled, scaled and cut. All pairs of the corpora's own utterances count
as false, so give corpora without duplicates. AN4, in which many sentences are read more than once, is a hard one.
"""

from __future__ import annotations

import argparse
import io
import resource
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import soundfile
import soxr

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.surveying.fingerprint import SAMPLE_RATE, Fingerprint
from sstream.surveying.matching import find_matches

RATE = 16000
WANTED_RECALL, FALSE_PAIRS_AN_UTTERANCE, MILLION_SECONDS, MILLION_GB = 0.95, 1e-4, 600, 4


def recoded(samples: np.ndarray, format: str, subtype: str, compression: float) -> np.ndarray:
    soundfile.write(file := io.BytesIO(), samples, RATE, subtype, format=format, compression_level=compression)
    return read_waveform(file.getvalue(), RATE)


def cut(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    start = int(rng.uniform(0.05, 0.25) * len(samples))
    return samples[start : start + int(0.7 * len(samples))]


def telephone(samples: np.ndarray) -> np.ndarray:
    return soxr.resample(soxr.resample(samples, RATE, 8000), 8000, RATE)


def changes(rng: np.random.Generator) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    return {
        "MP3": lambda samples: recoded(samples, "MP3", "MPEG_LAYER_III", 0.8),
        "Opus, 16 kbit/s": lambda samples: recoded(samples, "OGG", "OPUS", 0.96),
        "8 kHz": telephone,
        "-20 dB": lambda samples: np.rint(samples * 3276.8) / 32768,
        "cut": lambda samples: cut(samples, rng),
        "cut, 8 kHz, -10 dB, Opus": lambda samples: recoded(0.3 * telephone(cut(samples, rng)), "OGG", "OPUS", 0.96),
    }


def fingerprint_of(samples: np.ndarray) -> Fingerprint:
    return Fingerprint.of(soxr.resample(samples, RATE, SAMPLE_RATE))


def many(real: list[Fingerprint], count: int) -> Iterator[Fingerprint]:
    """Each pass over the real fingerprints flips other bits, which gives unrelated ones with the same statistics."""
    rng, mask = np.random.default_rng(0), np.uint32(0)
    for number in range(count):
        if number and number % len(real) == 0 and number < count - len(real):  # The last pass repeats the one before.
            mask = rng.integers(2**32, dtype=np.uint32)
        frames, keys, positions = real[number % len(real)]
        yield Fingerprint(np.where(frames, frames ^ mask, frames), keys ^ mask, positions)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", action="append", required=True)
    parser.add_argument("--copies", type=int, default=100)
    parser.add_argument("--million", action="store_true")
    options, rng, misses = parser.parse_args(), np.random.default_rng(0), []
    real, originals, ids = [], {}, []
    for number, corpus in enumerate(map(sstream.Corpus, options.corpus)):
        for shard in corpus.shards:
            for utterance in corpus.utterances(shard):
                samples = read_waveform(corpus.audio(shard, utterance), RATE)
                if number == 0 and len(real) % max(len(corpus) // options.copies, 1) == 0:
                    originals[len(real)] = samples
                real.append(fingerprint_of(samples))
                ids.append(utterance.id)
    false = [(ids[first], ids[second]) for first, second, *_ in find_matches(real).pairs.tolist()]
    print(f"{len(false)} false pairs among {len(real):,} utterances {false[:5]}")
    misses += ["false pairs"] * (len(false) > FALSE_PAIRS_AN_UTTERANCE * len(real))
    for name, change in changes(rng).items():
        pairs = find_matches([*real, *(fingerprint_of(change(samples)) for samples in originals.values())]).pairs
        found = {(first, second) for first, second, *_ in pairs.tolist()}
        recall = np.mean([(number, len(real) + copy) in found for copy, number in enumerate(originals)])
        print(f"{name:<26} {recall:.1%} of {len(originals)} found")
        misses += [name] * bool(recall < WANTED_RECALL and not name.startswith("cut, "))  # All at once has no target.
    for count in (100_000, 1_000_000) if options.million else ():
        started = time.process_time()
        pairs = find_matches(many(real, count)).pairs
        seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        hours = count * np.mean([len(each.frames) for each in real]) * 0.032 / 3600
        print(f"{count:,} utterances, {hours:,.0f} hours: {seconds:.0f} s, {peak:.1f} GB, {len(pairs):,} pairs")
        misses += ["scale"] * (seconds > MILLION_SECONDS or peak > MILLION_GB)
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
