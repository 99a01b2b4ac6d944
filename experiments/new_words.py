"""What `sstream graph --add-words` does when it is given the words of a transcribed corpus that the model lacks.

    python experiments/new_words.py MODEL CORPUS OUT

It prints the share of those words' occurrences that come out right, and the error rate on all other words.
"""

import sys
import time
from collections import Counter
from pathlib import Path

import kaldialign

import sstream
from sstream.models.folder import read_model


def judge(corpus: sstream.Corpus, layer: sstream.Layer, new: set[str]) -> str:
    """An insertion counts against the other words, unless it stands beside a new word that came out wrong."""
    counts = Counter[str]()
    for utterance, row in zip(corpus, layer.rows("words"), strict=True):
        pairs = kaldialign.align((utterance.text or "").upper().split(), [w.upper() for w in row["words"] or ()], "")
        spoken = [number for number, (said, _) in enumerate(pairs) if said]
        for number, (said, heard) in enumerate(pairs):
            before, after = [at for at in spoken if at < number][-1:], [at for at in spoken if at > number][:1]
            is_debris = not said and any(pairs[at][0] in new - {pairs[at][1]} for at in before + after)
            kind = "new" if said in new else "other"
            counts[kind] += bool(said)
            counts[f"{kind} wrong"] += said != heard and not is_debris
    recovered, others = 1 - counts["new wrong"] / counts["new"], 100 * counts["other wrong"] / counts["other"]
    return f"{recovered:.1%} of {counts['new']} occurrences recovered, {others:.2f}% errors on the other words"


def main(model: str, place: str, folder: str) -> None:
    corpus, out, known = sstream.Corpus.open(place), Path(folder), set(map(str.upper, read_model(model).graph.words))
    new = {word for utterance in corpus for word in (utterance.text or "").upper().split()} - known
    out.mkdir(parents=True)
    (out / "words.txt").write_text("".join(f"{word}\n" for word in sorted(new)))
    started = time.monotonic()
    sstream.make_graph(model, out / "model", add_words=out / "words.txt")
    print(f"{len(new)} words were added in {time.monotonic() - started:.0f} s")
    for name, folder_of_model in ("before", Path(model)), ("after", out / "model"):
        layer = sstream.decode(folder_of_model, corpus, layer=out / name, cluster=sstream.Cluster(0))
        print(f"{name}: {sstream.score(corpus, layer=out / name).wer:.1f}% WER, {judge(corpus, layer, new)}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
