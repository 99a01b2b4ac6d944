"""Split a finished run's errors on dev into those that words outside the lexicon cause, and the others.

    python experiments/unknown_words.py OUT

OUT is the folder of a `selftrain` with a closed vocabulary. A run of consecutive errors counts as caused by an unknown
word if its part of the transcript has one.
"""

from __future__ import annotations

import argparse
from collections import Counter
from itertools import groupby

import kaldialign

import sstream
from shard_tools.storage import locate
from sstream.layers.spoken_words import SpokenWords
from sstream.models.folder import read_model
from sstream.recipe.results.results import read_results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=locate)
    out = parser.parse_args().out
    results = read_results(out)
    corpus = sstream.Corpus.open(results["corpora"]["dev"]["location"])
    for name in results["wer"]:
        lexicon, errors, words = read_model(out / "models" / name).lexicon, Counter[bool](), 0
        reader = SpokenWords(sstream.Layer.open(corpus, results["layers"][f"{name}-dev"]))
        for said, row in (pair for shard in corpus.shards for pair in reader.with_transcripts(shard)):
            words += len(said)
            for is_right, pairs in groupby(
                kaldialign.align(said, row["words"] or [], ""), lambda pair: pair[0] == pair[1]
            ):
                run = [word for word, _ in pairs]
                errors[any(word and not lexicon.find(word) for word in run)] += 0 if is_right else len(run)
        unknown, others = (100 * errors[key] / words for key in (True, False))
        print(f"{name}: {unknown:.1f} points of WER around unknown words, and {others:.1f} elsewhere")


if __name__ == "__main__":
    main()
