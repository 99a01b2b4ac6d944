"""WER of the GMM system itself, with each feature transform, over three seeds.

    python experiments/gmm_wer.py OUT

OUT is a finished `selftrain` with a test set. Its cached stages are used, and those that are missing are added.
"""

import sys
from dataclasses import replace
from statistics import fmean

import sstream
from shard_tools.storage import locate
from sstream.recipe.changes import Changes
from sstream.recipe.families import start_run
from sstream.recipe.results.results import Results
from sstream.recipe.sweep import finished_run
from sstream.recipe.systems import gmm_system, with_graph
from sstream.train.process_group import ProcessGroup


def main(out: str) -> None:
    settings, inputs = finished_run(locate(out))
    with sstream.Cluster(0) as cluster:
        for transform in "none", "lda", "fmllr":
            found = []
            for seed in range(3):
                changes = {"seed": seed, "features.transform": transform, "gmm.transform": transform}
                config = Changes(settings | changes).config()
                run = start_run(inputs.speech, config, locate(out), cluster, ProcessGroup())
                results, gmm = (
                    Results(run, inputs),
                    with_graph(run, gmm_system(run, inputs.lexicon), inputs.lexicon, inputs.lm),
                )
                results.evaluate("gmm", replace(gmm, search=config.search))
                found.append(results.wer["gmm"])
            print(
                transform, *(f"{role} {fmean(wer[role] for wer in found):.1f}" for role in ("dev", "test")), flush=True
            )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
