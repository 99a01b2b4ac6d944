"""WER of the GMM system itself, with each feature transform, over three seeds.

    python experiments/gmm_wer.py OUT

OUT is a finished `selftrain` with a test set. Its cached stages are used, and those that are missing are added.
"""

import sys
from dataclasses import replace
from statistics import fmean

import sstream
from shard_tools.storage import locate
from sstream.recipe.changes import load_config
from sstream.recipe.results import Results
from sstream.recipe.run import Run
from sstream.recipe.sweep import finished_run
from sstream.train.process_group import ProcessGroup


def main(out: str) -> None:
    settings, inputs = finished_run(locate(out))
    with sstream.Cluster(0) as cluster:
        for transform in "none", "lda", "fmllr":
            found = []
            for seed in range(3):
                changes = {"seed": seed, "features.transform": transform, "gmm.transform": transform}
                run = Run(inputs.speech, load_config(None, settings | changes), locate(out), cluster, ProcessGroup())
                results = Results(run, inputs)
                results.evaluate(
                    "gmm", replace(run.graph(run.gmm(inputs.lexicon), inputs.lm), search=run.config.search)
                )
                found.append(results.wer["gmm"])
            print(
                transform, *(f"{role} {fmean(wer[role] for wer in found):.1f}" for role in ("dev", "test")), flush=True
            )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
