"""Compare four ways to learn from a teacher's words, at about equal numbers of updates.

    python experiments/compare_selections.py OUT [--seeds 2] [--every N] [--skip WAY]... [--set KEY=VALUE]...

OUT is a finished `selftrain` whose student is an LF-MMI network or a CTC model. Its seed model labels the speech once,
and each way then trains one student for each random seed. Filtering and word selection keep the same share, which is
the seed model's word accuracy on dev. A rerun continues.

The 95% intervals are of the change in WER against utterance filtering, in percent of that WER. They resample the
utterances, and for each way its random seeds.
"""

from __future__ import annotations

import argparse
import zlib
from typing import Any

import numpy as np

import sstream
from shard_tools.storage import locate
from shard_tools.subset import select
from sstream.models.model import Model
from sstream.recipe.changes import Changes, parse_assignments
from sstream.recipe.decoding import decode, dev_wer, tune
from sstream.recipe.families import FAMILIES, start_run
from sstream.recipe.family import Seed
from sstream.recipe.labelling import Labeller
from sstream.recipe.run import Run
from sstream.recipe.selftrain import train_on_both
from sstream.recipe.sweep import finished_run
from sstream.steps.score import utterance_errors
from sstream.stream.source import Source
from sstream.train.process_group import ProcessGroup

FILTERING, RESAMPLES = "utterance filtering", 2000


def ways(settings: dict[str, Any], kept_share: float) -> dict[str, dict[str, Any]]:
    """Return the settings of each way. `kept_share` is the share of all training speech that filtering leaves."""
    plain = {"selection.unit": "word", "selection.exponent": 0.0, "selection.top_percent": "accuracy"}
    if settings["criterion.kind"] == "ctc":
        best_path = plain | {"finetune.supervision": "words"}
        lattices = plain | {"finetune.supervision": "lattice", "selection.top_percent": 100}
        # A batch has few utterances, and makes no update if all are filtered out. More batches make up for those.
        more_batches = {"train.initial.batch_frames": round(settings["train.initial.batch_frames"] * kept_share)}
    else:
        best_path, more_batches = plain | {"lfmmi.supervision": "best_phones"}, {}
        lattices = {"lfmmi.supervision": "smart", **FAMILIES["lfmmi"].selection}
    return {
        FILTERING: best_path | {"selection.unit": "sentence"} | more_batches,
        "all labels": best_path | {"selection.top_percent": 100},
        "word selection": best_path,
        "lattice supervision": lattices,
    }


def student_errors(run: Run, seed: Seed, every: int) -> dict[str, np.ndarray]:
    """Train a student on every Nth utterance, and return its `utterance_errors` on dev and test."""

    def label(name: str, teacher: Model) -> Source:
        source = Labeller(run).self_labels(name, teacher)
        if every == 1:
            return source
        return source.changed(corpus=select(source.corpus, lambda each: zlib.crc32(each.id.encode()) % every == 0))

    model, dev = tune(run, "initial", train_on_both(run, seed, label, "initial").model)
    return {"dev": utterance_errors(dev), "test": utterance_errors(decode(run, "initial", model, "test"))}


def change_interval(errors: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """Both have the errors of [seeds, utterances]."""
    rng, changes = np.random.default_rng(0), []
    for _ in range(RESAMPLES):
        drawn = rng.integers(errors.shape[1], size=errors.shape[1])
        ours, theirs = (rng.choice(each[:, drawn].sum(axis=1), len(each)).mean() for each in (errors, baseline))
        changes.append(100 * (ours / theirs - 1))
    return np.percentile(changes, [2.5, 97.5])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=locate)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--every", type=int, default=1, help="train on every Nth untranscribed utterance")
    parser.add_argument("--skip", action="append", default=[], choices=["all labels", "lattice supervision"])
    parser.add_argument("--set", action="append", default=[], help="a setting for all the students")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    settings, inputs = finished_run(arguments.out)
    settings |= {"rounds": 1} | parse_assignments(arguments.set)
    with sstream.Cluster(arguments.workers) as cluster:

        def start(changes: dict[str, Any]) -> Run:
            config = Changes.read(None, settings | changes).config()
            return start_run(inputs.speech, config, arguments.out, cluster, ProcessGroup())

        base = start({})
        seed = base.family.seed_system(base, inputs)
        seconds = {role: base.corpora[role].seconds for role in base.training_roles}
        dropped = dev_wer(base, "seed", seed.model) / 100 * seconds["untranscribed"] / arguments.every
        kept_share = 1 - dropped / (seconds.get("transcribed", 0) + seconds["untranscribed"] / arguments.every)
        errors: dict[tuple[str, str], np.ndarray] = {}
        for way, changes in ways(settings, kept_share).items():
            if way in arguments.skip:
                continue
            runs = [start(changes | {"seed": number}) for number in range(arguments.seeds)]
            students = [student_errors(run, seed, arguments.every) for run in runs]
            print(f"{way}: {sum(epoch['updates'] for epoch in runs[0].curves['initial']):.0f} updates")
            for role in "dev", "test":
                errors[way, role] = own = np.array([each[role][:, 1:].sum(axis=1) for each in students])
                wers, baseline = 100 * own.sum(axis=1) / students[0][role][:, 0].sum(), errors[FILTERING, role]
                low, high = change_interval(own, baseline)
                change = f"{100 * (own.sum() / baseline.sum() - 1):+.1f}% ({low:+.1f} to {high:+.1f})"
                print(f"  {role}: WER {wers.mean():.2f} {wers.round(2)}, against filtering {change}", flush=True)


if __name__ == "__main__":
    main()
