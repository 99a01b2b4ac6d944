"""Self-training with word selection (Veselý, Burget and Černocký, 2017)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location
from sstream.confidence.columns import confidence_counts
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.inputs import Inputs
from sstream.recipe.results import Results
from sstream.recipe.run import Run
from sstream.recipe.score import score_layer
from sstream.stream.source import Source
from sstream.stream.weighting import Weigher, Weighting

_MIN_SHARE = 0.05


def run_selftrain(run: Run, inputs: Inputs, out: Location) -> dict[str, Any]:
    config, results = run.config, Results(run, out)

    # The seed system, from the transcribed speech alone.
    transcribed, seed = seed_system(run, inputs)
    seed = results.evaluate("seed", seed)

    # Decode the rest, and keep the words that the teacher is surest of: as many as it gets right on dev.
    def self_label(name: str, teacher: Model) -> Source:
        teacher, dev = run.tune(name, teacher)
        decoded = run.decode(name, teacher, "untranscribed")
        share = max((config.selection.top_percent or 100 - score_layer(dev).wer) / 100, _MIN_SHARE)
        selected = run.source(
            "untranscribed", decoded, teacher, weighting=select_words(decoded, share, config.selection.confidence)
        )
        results.record_data(transcribed, selected, share)
        return selected

    # Train a new network on both, then re-tune it on the transcribed speech.
    initial, final = train_on_both(run, seed, transcribed, self_label, "initial", "final")
    results.evaluate("initial", initial)
    results.evaluate("final", final)

    # The same again with the true transcripts, which are used nowhere above.
    if inputs.oracle_text is not None:
        truth = run.transcripts("align-oracle", "untranscribed", inputs.oracle_text)

        def true_labels(name: str, teacher: Model) -> Source:
            return run.source("untranscribed", run.align("align-oracle", teacher, "untranscribed", truth), teacher)

        results.evaluate("oracle", train_on_both(run, seed, transcribed, true_labels, "oracle-initial", "oracle")[1])

    return results.write()


def train_on_both(
    run: Run, seed: Model, transcribed: Layer, label: Callable[[str, Model], Source], name: str, retuned_name: str
) -> tuple[Model, Model]:
    """A network trained on transcribed and labelled speech, and the same re-tuned.

    The seed labels the first round. After that the network labels both kinds of speech itself, and trains on.
    """
    config, teacher, model = run.config, "seed", seed
    for number in range(1, config.rounds + 1):
        if number > 1:
            transcribed = run.align(f"align-{teacher}", model, "transcribed")
        sources = [
            run.source("transcribed", transcribed, model, repeats=config.selection.transcribed_repeats),
            label(teacher, model),
        ]
        teacher = name if number == config.rounds else f"{name}-round{number}"
        model = run.train(teacher, model, sources, config.train.initial, fresh=number == 1)
    return model, run.train(
        retuned_name, model, [run.source("transcribed", transcribed, model)], config.train.retune, fresh=False
    )


def seed_system(run: Run, inputs: Inputs) -> tuple[Layer, Model]:
    """The transcribed speech as a GMM system aligns it, and a network trained on that."""
    base = run.rescoring(run.graph(run.gmm(inputs.lexicon), inputs.lm), inputs.rescoring_lms)
    transcribed = run.align("align", base, "transcribed")
    base = run.for_network(base)
    return transcribed, run.train("seed", base, [run.source("transcribed", transcribed, base)], run.config.train.seed)


def select_words(decoded: Layer, share: float, confidence: str | None) -> Weighting:
    confidence = Weigher.of(Weighting(confidence=confidence), decoded).confidence
    counts = confidence_counts(decoded, confidence, "word")
    if not counts.any():
        raise InputError(f"no word was recognised in {decoded.corpus.location}, so there is nothing to learn from")
    if np.count_nonzero(counts) == 1 and share < 1:
        note("All words have the same confidence, so selection has nothing to go on. Widen the lattice beam")
    return Weighting(confidence=confidence, top_percent=100 * share)
