"""Self-training with word selection (Veselý, Burget and Černocký, 2017)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from shard_tools.layer import Layer
from sstream.layers.transcripts import store_transcripts
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.decoded_text import with_decoded_text
from sstream.recipe.decoding import dev_wer
from sstream.recipe.families import family_of
from sstream.recipe.family import Seed, Student
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.labelling import Labeller
from sstream.recipe.results.results import Results
from sstream.recipe.run import Run
from sstream.recipe.teaching import teacher_words
from sstream.stream.source import Source


def run_selftrain(run: Run, inputs: Inputs) -> Results:
    results, refine = Results(run, inputs), family_of(run.config).refine
    if inputs.teachers:
        results.score("teacher", {role: teacher_words(run, inputs.teachers, role) for role in run.scored_roles})

    # Train the seed system, from the transcribed speech alone.
    seed = family_of(run.config).seed_system(run, inputs)
    seed = seed._replace(model=results.evaluate("seed", *refine(run, "seed", seed.model)))
    if not run.config.rounds:
        return results

    # Decode the rest, keep the words that the teacher is surest of, and train a student on both kinds of speech.
    truth = None
    if inputs.oracle_text:
        folder = run.stages.run("align-oracle", store_transcripts, run.corpora["untranscribed"], inputs.oracle_text)
        truth = run.layer("untranscribed", folder)
    labeller = Labeller(run, family_of(run.config), seed.gmm, truth)
    label: Callable[[str, Model], Source] = labeller.self_labels
    if inputs.taught is not None:
        label = partial(labeller.taught_labels, inputs.taught, results.wer["teacher"]["dev"])
    student = train_on_both(run, seed, label, "initial")
    results.record(student)
    results.evaluate("initial", student.model)

    # Re-tune the student on the transcribed speech, and let its language model learn from the labels too.
    results.evaluate("final", *finish(run, inputs, student, "final"))

    # Do the same again with the true transcripts, to see how much there was to gain.
    if truth and run.config.oracle:
        student = train_on_both(run, seed, labeller.true_labels, "oracle-initial")
        results.evaluate("oracle", *finish(run, inputs, student, "oracle"))
    return results


def train_on_both(run: Run, seed: Seed, label: Callable[[str, Model], Source], name: str) -> Student:
    """Train a new network, or the seed's, on the transcribed speech and on the speech that the seed model labels.

    In each further round, the network labels both kinds of speech itself and is trained further. The rounds stop when
    dev stops improving.
    """
    config = run.config

    def one_round(stage: str, teacher: Model, transcribed: Layer | None, labelled: Source) -> Student:
        repeats = config.selection.transcribed_repeats
        known = [source_for(run, "transcribed", transcribed, teacher, repeats=repeats)] if transcribed else []
        fresh = stage == name and not config.warm_start
        model = family_of(run.config).train(run, stage, teacher, [*known, labelled], config.train.initial, fresh=fresh)
        return Student(stage, model, transcribed, labelled)

    best = one_round(name, seed.model, seed.transcribed, label("seed", seed.model))
    if best.model is seed.model:  # The training failed, and its family fell back on the seed.
        return best
    for number in range(2, config.rounds + 1):
        transcribed = seed.transcribed and family_of(run.config).labels(run, "align", best.model, "transcribed")
        student = one_round(f"{name}-round{number}", best.model, transcribed, label(best.name, best.model))
        if dev_wer(run, student.name, student.model) >= dev_wer(run, best.name, best.model):
            note(f"Round {number} did not help on dev, so round {number - 1} stands")
            break
        best = student
    return best


def finish(run: Run, inputs: Inputs, student: Student, name: str) -> tuple[Model, dict[str, Any]]:
    """Re-tune the student, apply its family's last stage, such as sequence training, and add to its language model."""
    model, figures = family_of(run.config).refine(run, name, retune(run, student, name), untranscribed=True)
    assert student.labelled.layer is not None
    return with_decoded_text(run, inputs, name, model, student.labelled.layer), figures


def retune(run: Run, student: Student, name: str) -> Model:
    """Train the student further on the transcribed speech alone, unless re-tuning is turned off."""
    if not run.config.retune or student.transcribed is None:
        return student.model
    sources = [source_for(run, "transcribed", student.transcribed, student.model)]
    return family_of(run.config).train(run, name, student.model, sources, run.config.train.retune, fresh=False)
