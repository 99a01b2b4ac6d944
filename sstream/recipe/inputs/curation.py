"""Before training, follow the corrections and the survey of each corpus, and leave out what dev and test have too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import encode_json, read_json
from shard_tools.storage import Location
from shard_tools.subset import select
from sstream.layers.left_out import describe_left_out, left_out
from sstream.progress import as_one_stage, note, some
from sstream.recipe.inputs.corrected import with_corrected_moved
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.steps.survey.measure import fingerprint_corpus
from sstream.steps.survey.survey import leaks_between


def curated(run: Run, inputs: Inputs) -> Inputs:
    """Return the inputs with the run's packed corpora, less what is not to be trained on, and say what that is."""
    corpora, sentences = dict(run.corpora), []
    training = [role for role in run.training_roles if role in corpora]
    reasons = {
        role: left_out(corpora[role], [corpora[other] for other in training if other != role]) for role in training
    }
    for role, leaks in zip(training, _leaks(run, training), strict=True):
        if found := {key: reason for key, reason in reasons[role].items() if key not in leaks}:
            sentences.append(f"Of the {role} speech, {describe_left_out(found.values())} are left out of training.")
        if leaks:
            examples = some([f"{key} as {other}" for key, other in sorted(leaks.items())], 3)
            sentences.append(
                f"{len(leaks):,} utterances of the {role} speech are also in dev or test ({examples}), "
                "so they are left out of training."
            )
        if dropped := {*found, *leaks}:
            corpora[role] = select(corpora[role], lambda utterance: utterance.id not in dropped)
            if not corpora[role].shards:
                raise InputError(f"nothing is left of the {role} speech. {' '.join(sentences)} Give other speech")
    sentences += _unused_corrections(run)
    for sentence in sentences:
        note(sentence)
    return replace(inputs, speech=with_corrected_moved(corpora), left_out=sentences)


def _unused_corrections(run: Run) -> Iterator[str]:
    """A source that has changed is packed again, and the corrections stay with the corpus that it gave before."""
    stages, in_use = run.out / "stages", {corpus.home for corpus in run.corpora.values()}
    for folder in (stages / name for name in stages.children() if name.startswith("pack-")):
        if folder not in in_use and (folder / "corrections").children():
            yield (
                f"The corrections in stages/{Path(str(folder)).name} are not used, since its source has changed. "
                "Import their table onto the new corpus, or give that folder as the speech."
            )


def _leaks(run: Run, training: Sequence[str]) -> list[dict[str, str]]:
    """Compare the speech by its sound. A corpus of features has none."""
    has_audio = all(next(iter(corpus)).sample_rate for corpus in run.corpora.values())
    if not (run.config.leave_out_leaks and run.scored_roles and has_audio):
        return [{} for _ in training]
    layers = {}
    with as_one_stage("Checking the training speech against dev and test"):
        for role, corpus in run.corpora.items():
            layers[role] = Layer(
                corpus.as_packed, run.stages.run("fingerprints", fingerprint_corpus, corpus.as_packed, run.cluster)
            )
        sides = ([layers[role] for role in roles] for roles in (training, run.scored_roles))
        return list(read_json(run.stages.run("fingerprints", _store_leaks, *sides) / "leaks.json")["leaks"])


def _store_leaks(folder: Location, training: Sequence[Layer], scored: Sequence[Layer]) -> None:
    (folder / "leaks.json").write(encode_json({"leaks": leaks_between(training, scored)}))
