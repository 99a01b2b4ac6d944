"""CPU time and memory of scoring, beside jiwer.

    python benchmarks/score.py [--words 20000] [--wer 20]

The text is random, with Zipf's distribution of words. Each time is for WER and CER together, after imports.
"""

from __future__ import annotations

import argparse
import random
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import jiwer
from targets import Targets

from sstream.lang.normalizer import Normalizer
from sstream.lang.readings import Readings
from sstream.steps.score import Score, score_words

_SENTENCE_WORDS, _MARKED_SHARE = 20, 0.05


def random_pair(count: int, wer: float, marked_share: float) -> tuple[list[str], list[str]]:
    """Return a reference and a hypothesis. That share of the words are numbers, alternatives or optional words."""
    rng = random.Random(0)
    vocabulary = ["".join(rng.choices("abefghilnorstu", k=rng.randint(2, 7))) for _ in range(5000)]
    said, heard = [], []
    for word in rng.choices(vocabulary, [1 / rank for rank in range(1, 5001)], k=count):
        written = word
        if rng.random() < marked_share:
            number = str(rng.randrange(2100))
            written, word = rng.choice([(number, number), (f"{{ uh / {word} / @ }}", word), (f"({word})", "")])
        said.append(written)
        other = rng.choice(vocabulary)
        heard.append(rng.choice([other, "", f"{word} {other}"]) if rng.random() < wer / 100 else word)
    return said, heard


def ours(readings: Readings, said: str, heard: str) -> Score:
    return score_words(readings.of_reference(said.split()), readings.of_hypothesis(heard.split()))


def theirs(said: str, heard: str) -> tuple[float, float]:
    said, heard = " ".join(said.split()), " ".join(heard.split())
    return 100 * jiwer.wer(said, heard), 100 * jiwer.cer(said, heard)


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--words", type=int, default=20_000)
    parser.add_argument("--wer", type=float, default=20)
    arguments, targets, score = parser.parse_args(), Targets(), partial(ours, Readings(Normalizer("en")))
    said, heard = random_pair(arguments.words, arguments.wer, 0)
    whole = " ".join(said), " ".join(heard)
    starts = range(0, len(said), _SENTENCE_WORDS)
    sentences = [[" ".join(side[at : at + _SENTENCE_WORDS]) for side in (said, heard)] for at in starts]
    targets.check("seconds for one plain reference", cpu_seconds(lambda: score(*whole)), at_most=5)
    targets.show("the same with jiwer", cpu_seconds(lambda: theirs(*whole)))
    found, (wer, cer) = score(*whole), theirs(*whole)
    targets.check(
        "points by which WER and CER differ from jiwer's", abs(found.wer - wer) + abs(found.cer - cer), at_most=1e-9
    )
    targets.show("seconds for the same words in sentences", cpu_seconds(lambda: [score(*each) for each in sentences]))
    targets.show("the same with jiwer", cpu_seconds(lambda: [theirs(*each) for each in sentences]))
    marked = [" ".join(side) for side in random_pair(arguments.words, arguments.wer, _MARKED_SHARE)]
    targets.check("seconds for one reference with choices", cpu_seconds(lambda: score(*marked)), at_most=5)
    tracemalloc.start()
    score(*marked)
    targets.check("megabytes of arrays and objects for that", tracemalloc.get_traced_memory()[1] / 1e6, at_most=200)
    targets.finish()


if __name__ == "__main__":
    main()
