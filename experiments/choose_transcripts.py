"""Does it help to transcribe the utterances that `to-transcribe` chooses, and not a random choice of the same length?

    python experiments/choose_transcripts.py RUN ORACLE_TEXT OUT [--minutes 15] [--seeds 3]

RUN is a finished `selftrain`, whose decoded layer gives the choice. The true transcripts in ORACLE_TEXT play the
transcriber. The run's seed model is trained further on its transcribed speech and the chosen minutes, and scored on
dev.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import sstream
from shard_tools.corpus import Shard, Utterance
from shard_tools.packing.pack import PackSettings, pack_listing
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.storage import locate
from shard_tools.text import read_table
from sstream.exports.to_transcribe import most_useful

TRAINING = {"epochs": 4, "optimizer": "muon", "learning_rate": 0.004, "batch_frames": 4800, "augment.time_masks": 2}


def first_minutes(ranked: Sequence[tuple[Shard, Utterance]], minutes: float) -> Sequence[tuple[Shard, Utterance]]:
    return ranked[: int(np.searchsorted(np.cumsum([utterance.seconds for _, utterance in ranked]), 60 * minutes))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "run", "oracle_text", "out":
        parser.add_argument(name, type=Path)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--seeds", type=int, default=3)
    options, here = parser.parse_args(), sstream.Cluster(0)
    results, truth = json.loads((options.run / "results.json").read_text()), read_table(options.oracle_text)
    known, rest, dev = (
        sstream.Corpus(results["corpora"][role]["location"]) for role in ("transcribed", "untranscribed", "dev")
    )
    model, everything = (
        options.run / "models/seed",
        [(shard, each) for shard in rest.shards for each in rest.utterances(shard)],
    )
    doubted = [
        (each.shard, each.utterance)
        for each in most_useful(sstream.Layer(rest, results["layers"]["untranscribed"]), len(rest))
    ]
    aligned = sstream.align(model, known, layer=options.out / "aligned", cluster=here).location
    wers: dict[str, list[float | None]] = {"chosen": [], "random": []}
    for seed in range(options.seeds):
        shuffled = [everything[number] for number in np.random.default_rng(seed).permutation(len(everything))]
        for rule, name, ranked in ("chosen", "chosen", doubted), ("random", f"random{seed}", shuffled):
            entries = [
                Entry(
                    each.id,
                    each.speaker,
                    truth[each.id].text,
                    each.recording,
                    File(str(rest.home / shard.audio.name), each.offset, each.size),
                )
                for shard, each in first_minutes(ranked, options.minutes)
            ]
            added = pack_listing(Listing.of(entries), locate(options.out / name), PackSettings()).corpus
            data = [(known, aligned), (added, sstream.align(model, added, layer="aligned", cluster=here).location)]
            overrides = {"seed": seed} | {f"train.retune.{key}": value for key, value in TRAINING.items()}
            trained = {"out": options.out / "model", "dev": dev, "retune": True, "overrides": overrides}
            wers[rule].append(sstream.train_model(model, data, **trained, cluster=here))
            words = sum(len((each.text or "").split()) for each in entries)
            print(
                f"seed {seed}, {rule}: {len(entries)} utterances, {words} words, {wers[rule][-1]:.2f}% on dev",
                flush=True,
            )
    print({rule: round(float(np.mean(own)), 2) for rule, own in wers.items()})


if __name__ == "__main__":
    main()
