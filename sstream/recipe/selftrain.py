"""Self-training with word selection (Veselý, Burget and Černocký, 2017)."""

from __future__ import annotations

from typing import Any

import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.config import Config
from sstream.recipe.inputs import Inputs
from sstream.recipe.results import Results
from sstream.recipe.run import Run
from sstream.stream.source import Source
from sstream.stream.weighting import Weighting, confidence_counts

_MIN_SHARE = 0.05


def run_selftrain(inputs: Inputs, config: Config, out: Location, cluster: Cluster) -> dict[str, Any]:
    run = Run(inputs.speech, config, out, cluster)
    results = Results(run, out)

    # The seed system, from the transcribed speech alone.
    base, transcribed, seed = seed_system(run, inputs)
    seed = results.evaluate("seed", seed)

    # Decode the rest, and keep the words that the seed is surest of.
    decoded = run.decode("seed", seed, "untranscribed")
    share = max((config.selection.top_percent or 100 - results.wer("seed", "dev")) / 100, _MIN_SHARE)
    selected = Source(run.features("untranscribed"), decoded, select_words(decoded, share))
    results.record_data(transcribed, selected, share)

    # Train a new network on both, then re-tune it on the transcribed speech.
    mixed = Source(transcribed.features, transcribed.targets, repeats=config.selection.transcribed_repeats)
    initial = run.train("initial", base, [mixed, selected], config.train.initial)
    results.evaluate("initial", initial)
    results.evaluate("final", run.train("final", initial, [transcribed], config.train.retune, fresh=False))

    # The same again with the true transcripts, which are used nowhere above.
    if inputs.oracle_text is not None:
        truth = run.transcripts("align-oracle", "untranscribed", inputs.oracle_text)
        aligned = Source(selected.features, run.align("align-oracle", seed, "untranscribed", truth))
        oracle = run.train("oracle-initial", base, [mixed, aligned], config.train.initial)
        results.evaluate("oracle", run.train("oracle", oracle, [transcribed], config.train.retune, fresh=False))

    return results.write()


def seed_system(run: Run, inputs: Inputs) -> tuple[Model, Source, Model]:
    """The GMM system with its graph, the transcribed speech as it aligns it, and a network trained on that."""
    base = run.rescoring(run.graph(run.gmm(inputs.lexicon), inputs.lm), inputs.rescoring_lms)
    transcribed = Source(run.features("transcribed"), run.align("align", base, "transcribed"))
    return base, transcribed, run.train("seed", base, [transcribed], run.config.train.seed)


def select_words(decoded: Layer, share: float) -> Weighting:
    counts = confidence_counts(decoded)
    if not counts.any():
        raise InputError(f"no word was recognised in {decoded.corpus.location}, so there is nothing to learn from")
    if np.count_nonzero(counts) == 1 and share < 1:
        note("All words have the same confidence, so selection has nothing to go on. Widen the lattice beam")
    return Weighting.top_words(decoded, share)
