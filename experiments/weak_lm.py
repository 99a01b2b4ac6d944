"""Measure how much of a student's gain comes from the language model with which its teacher decodes.

    python experiments/weak_lm.py OUT LM

OUT is a finished `selftrain` from scratch, with --oracle-text. Its seed labels the speech with the run's own language
models, and with the ARPA file LM in their place. A student learns from each for one round, and so does the oracle. All
students are decoded with the run's own language models, so only their labels differ. A rerun continues.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import sstream
from shard_tools.storage import locate
from sstream.lang.ngrams.arpa import read_arpa
from sstream.layers.transcripts import store_transcripts
from sstream.recipe.changes import Changes
from sstream.recipe.decoding import decode, tune
from sstream.recipe.families import start_run
from sstream.recipe.labelling import Labeller
from sstream.recipe.selftrain import train_on_both
from sstream.recipe.sweep import finished_run
from sstream.recipe.systems import with_graph
from sstream.recognisers.rescorer import RESCORING_LMS
from sstream.steps.score import score_layer
from sstream.train.process_group import ProcessGroup


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=locate)
    parser.add_argument("lm", type=Path)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    settings, inputs = finished_run(arguments.out)
    config = Changes.read(None, settings | {"rounds": 1}).config()
    with sstream.Cluster(arguments.workers) as cluster:
        run = start_run(inputs.speech, config, arguments.out, cluster, ProcessGroup())
        seed = run.family.seed_system(run, inputs)
        weak = with_graph(run, seed.model.without(*RESCORING_LMS), inputs.lexicon, read_arpa(arguments.lm))
        truth = run.stages.run("align-oracle", store_transcripts, run.corpora["untranscribed"], inputs.oracle_text)
        labeller = Labeller(run, truth=run.layer("untranscribed", truth))
        models = {
            "seed": seed.model,
            f"seed, decoded with {arguments.lm.name}": weak,
            "its student": train_on_both(run, seed, lambda name, _: labeller.self_labels(name, weak), "initial").model,
            "the usual student": train_on_both(run, seed, labeller.self_labels, "initial").model,
            "oracle": train_on_both(run, seed, labeller.true_labels, "oracle-initial").model,
        }
        for name, model in models.items():
            tuned, dev = tune(run, name, model)
            test = decode(run, name, tuned, "test")
            print(f"{name}: WER {score_layer(dev).wer:.2f} on dev, {score_layer(test).wer:.2f} on test", flush=True)


if __name__ == "__main__":
    main()
