"""How well the word confidences of any recogniser tell right words from wrong ones.

    python experiments/word_confidences.py CORPUS LAYER...

For each layer of a transcribed corpus, it prints the WER, the area under the ROC curve, and the share of wrong words
among the surest 50% and 80%.
"""

import sys

import numpy as np
from scipy.stats import mannwhitneyu

import sstream
from sstream.steps.confidence.calibrate_words import judged_words


def main(place: str, *names: str) -> None:
    corpus = sstream.Corpus.open(place)
    print("layer, WER, AUC, wrong in the best 50%, wrong in the best 80%")
    for name in names:
        judged = list(judged_words(sstream.Layer.open(corpus, name)))
        confidences = np.concatenate([row["word_confidences"] for row, _ in judged])
        is_right = np.concatenate([right for _, right in judged])
        auc = mannwhitneyu(confidences[is_right], confidences[~is_right]).statistic / is_right.sum() / (~is_right).sum()
        surest_first = is_right[np.argsort(-confidences, kind="stable")]
        wrong = [f"{100 * (1 - surest_first[: round(share * len(is_right))].mean()):.1f}" for share in (0.5, 0.8)]
        print(name, f"{sstream.score(corpus, layer=name).wer:.1f}", f"{auc:.3f}", *wrong, sep=", ")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
