"""Self-training with word selection (Veselý, Burget and Černocký, 2017)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from shard_tools.layer import Layer
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.results import Results, Student
from sstream.recipe.run import Run
from sstream.recipe.sequence import refine
from sstream.steps.score import score_layer
from sstream.stream.source import Source


class Seed(NamedTuple):
    gmm: Model
    transcribed: Layer
    model: Model


def run_selftrain(run: Run, inputs: Inputs) -> Results:
    results = Results(run, inputs)

    # The seed system, from the transcribed speech alone.
    seed = seed_system(run, inputs)
    seed = seed._replace(model=results.evaluate("seed", *refine(run, "seed", seed.model)))
    if not run.config.rounds:
        return results

    # Decode the rest, keep the words that the teacher is surest of, and train a new network on both.
    truth = inputs.oracle_text and run.transcripts("align-oracle", "untranscribed", inputs.oracle_text)
    labeller = Labeller(run, seed.gmm, truth or None)
    student = train_on_both(run, seed, labeller.self_labels, "initial")
    results.record(student)
    results.evaluate("initial", student.model)

    # Re-tune it on the transcribed speech, by frames and then by sequences.
    results.evaluate("final", *refine(run, "final", retune(run, student, "final"), untranscribed=True))

    # The same again with the true transcripts.
    if truth and run.config.oracle:
        student = train_on_both(run, seed, labeller.true_labels, "oracle-initial")
        results.evaluate("oracle", *refine(run, "oracle", retune(run, student, "oracle"), untranscribed=True))
    return results


def seed_system(run: Run, inputs: Inputs) -> Seed:
    """A GMM system, the transcribed speech as it is aligned, and a network trained on that."""
    gmm = run.rescoring(run.graph(run.gmm(inputs.lexicon), inputs.lm), inputs.rescoring_lms)
    model, base = gmm, run.for_network(gmm)
    if run.config.criterion.kind == "lfmmi":
        base = run.for_lfmmi(gmm, run.align("align", gmm, "transcribed"), inputs.lm)
    for number in range(run.config.realignments + 1):
        name = f"seed-realigned{number}" if number else "seed"
        transcribed = run.align("align", model, "transcribed")
        model = run.train(name, base, [run.source("transcribed", transcribed, base)], run.config.train.seed)
    return Seed(gmm, transcribed, model)


def train_on_both(run: Run, seed: Seed, label: Callable[[str, Model], Source], name: str) -> Student:
    """A new network trained on the transcribed speech and on what the seed labels.

    In each further round it labels both kinds of speech itself, and trains on, for as long as that helps on dev.
    """
    config = run.config

    def train(stage: str, teacher: Model, transcribed: Layer, labelled: Source) -> Student:
        sources = [
            run.source("transcribed", transcribed, teacher, repeats=config.selection.transcribed_repeats),
            labelled,
        ]
        return Student(
            stage, run.train(stage, teacher, sources, config.train.initial, stage == name), transcribed, labelled
        )

    def dev_wer(student: Student) -> float:
        return score_layer(run.tune(student.name, student.model)[1]).wer

    best = train(name, seed.model, seed.transcribed, label("seed", seed.model))
    for number in range(2, config.rounds + 1):
        transcribed = run.align("align", best.model, "transcribed")
        student = train(f"{name}-round{number}", best.model, transcribed, label(best.name, best.model))
        if dev_wer(student) >= dev_wer(best):
            note(f"Round {number} did not help on dev, so round {number - 1} stands")
            break
        best = student
    return best


def retune(run: Run, student: Student, name: str) -> Model:
    if not run.config.retune:
        return student.model
    sources = [run.source("transcribed", student.transcribed, student.model)]
    return run.train(name, student.model, sources, run.config.train.retune, fresh=False)
