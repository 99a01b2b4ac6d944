"""The stages in which other recognisers, given with --teacher, label speech for our students."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.models.folder import read_model
from sstream.models.model import Model
from sstream.progress import as_one_stage, note
from sstream.recipe.config.config import Config
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.inputs.splits import with_held_out_dev
from sstream.recipe.run import Run
from sstream.recipe.stages import Stages
from sstream.steps.confidence.combine import combine_layers
from sstream.steps.confident_speech import write_confident_corpus
from sstream.steps.decode import decode_corpus
from sstream.steps.score import score_layer
from sstream.train.process_group import ProcessGroup

_WEIGHTS = 0.3, 0.5, 0.7  # of a further teacher, against all those before it


def teacher_words(run: Run, teachers: Sequence[Model], role: str) -> Layer:
    """Decode a corpus with each teacher, and combine their words under the weights that do best on dev."""
    roles = dict.fromkeys([role, "dev"] if len(teachers) > 1 and "dev" in run.corpora else [role])
    words, *others = (
        {each: _decode(run, read_model(folder), number, each) for each in roles}
        for number, folder in enumerate(copy_teachers(run, teachers), 1)
    )
    for count, other in enumerate(others, 2):
        weight = 1 / count
        with as_one_stage("Combining the teachers"):
            if "dev" in roles:
                weight = best_weight(run, words["dev"], other["dev"], weight)
            words = {each: _combine(run, each, words[each], other[each], weight) for each in roles}
    return words[role]


def best_weight(run: Run, first: Layer, second: Layer, usual: float) -> float:
    """Return the weight of the second layer that leaves the fewest errors on dev. In a tie, the `usual` one stays."""
    return min((usual, *_WEIGHTS), key=lambda weight: score_layer(_combine(run, "dev", first, second, weight)).wer)


def _decode(run: Run, teacher: Model, number: int, role: str) -> Layer:
    title = f"Decoding (teacher {number}, {role})"
    return run.layer(role, run.stages.run("teach", decode_corpus, teacher, run.corpora[role], run.cluster, title=title))


def _combine(run: Run, role: str, first: Layer, second: Layer, weight: float) -> Layer:
    return run.layer(role, run.stages.run("teach", combine_layers, first, second, weight, run.cluster))


def with_teachers_words(inputs: Inputs, out: Location, cluster: Cluster, group: ProcessGroup, stages: Stages) -> Inputs:
    """Label the untranscribed speech, and fill in from those words whatever the user did not give.

    They add to the text of a language model or a lexicon that is still to be made. Without any transcribed speech, the
    surest utterances take its place.
    """
    run = Run(inputs.speech, Config(text=inputs.text), out, cluster, group, stages=stages)
    words, speech = teacher_words(run, inputs.teachers, "untranscribed"), dict[str, Corpus | Listing](run.corpora)
    if "transcribed" not in speech and (inputs.needs_transcripts or "dev" not in speech):
        confident = Corpus.open(
            run.stages.run("confident", write_confident_corpus, words, inputs.vocabulary, inputs.text)
        )
        note(f"Nothing is transcribed, so the teacher's {len(confident):,} surest utterances take that place")
        speech, inputs = {"transcribed": confident} | speech, replace(inputs, transcribed_by_teacher=True)
    if "dev" not in speech:
        speech = with_held_out_dev(speech)
        note("Dev has the teacher's words for transcripts, so its error rates only measure agreement with the teacher")
    untranscribed = speech["untranscribed"]
    assert isinstance(untranscribed, Corpus)
    inputs = replace(inputs, speech=speech, taught=Layer.open(untranscribed, words.location))
    if not inputs.finetunes:
        inputs.check_vocabulary()
    return inputs


def copy_teachers(run: Run, teachers: Sequence[Model]) -> list[Location]:
    """Copy the teachers into the run's folder, where every node and any later sweep can reach them."""
    if not run.config.text.normalize:
        teachers = [replace(teacher, text=run.config.text) for teacher in teachers]
    return [run.stages.run("teacher", _copy, teacher) for teacher in teachers]


def _copy(folder: Location, model: Model) -> None:
    model.save(folder)
