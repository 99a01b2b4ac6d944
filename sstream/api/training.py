"""Train recognisers: the whole recipe, or one stage of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import read_json
from shard_tools.open import open_corpus
from shard_tools.outputs import Outputs
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location, Place, locate
from sstream.api.arguments import File, as_list, borrow
from sstream.cluster.cluster import Cluster
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_hybrid, read_model
from sstream.models.model import Model
from sstream.pretrained.files import ENCODER_ONLY, open_in_any_language
from sstream.recipe.changes import Changes
from sstream.recipe.families import student_of
from sstream.recipe.inputs.inputs import Inputs, open_roles, open_speech
from sstream.recipe.inputs.language_files import LanguageFiles
from sstream.recipe.inputs.long_recordings import with_long_recordings_cut
from sstream.recipe.one_training import train_on_layers
from sstream.recipe.results.results import read_results
from sstream.recipe.results.run_folder import (
    check_run_folder,
    check_trained_model_folder,
    manifests_of,
    refuse_self_trained_run,
)
from sstream.recipe.start import run_recipe, with_options
from sstream.recipe.sweep import Grid, Rows, run_sweep
from sstream.report import page
from sstream.steps.score import score_layer
from sstream.train.process_group import ProcessGroup, join_process_group


def selftrain(
    *,
    out: Place,
    transcribed: Place | Corpus | None = None,
    untranscribed: Place | Corpus | None = None,
    teacher: Place | Sequence[Place] = (),
    finetune: Place | None = None,
    encoder: Place | None = None,
    old_domain: Place | Corpus | None = None,
    portable: bool = False,
    language: str | None = None,
    normalize: bool = True,
    dev: Place | Corpus | None = None,
    lexicon: File | None = None,
    lm: File | None = None,
    lm_text: File | Sequence[File] = (),
    rescore_lm: File | Sequence[File] = (),
    words_from: File | Sequence[File] = (),
    test: Place | Corpus | None = None,
    oracle_text: File | None = None,
    config: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    cluster: Cluster | None = None,
) -> dict[str, Any]:
    """Run the whole recipe, or what is left of it, and return the content of `out/results.json`.

    Corpora that are not packed yet are packed under `out`. `overrides` has dotted keys, as `--set` does.
    `untranscribed` defaults to the part of `transcribed` with no text; if there is none, only the seed is trained.
    Without `dev`, it is the dev split of `transcribed`, or else some speakers are held out.
    Without `lm`, a trigram is trained on the transcripts and `lm_text`. Without `lexicon`, letters serve as phones.
    The words of the text `words_from` that `lexicon` or the n-grams lack are added to them.

    Transcribed recordings over 20 minutes are first cut as `segment` does, by the first teacher, the model `finetune`,
    or else a model of the other transcribed speech.

    Each `teacher` is a model as `decode` takes it, whose words label the untranscribed speech in place of the seed's.
    With one, `transcribed` is optional. The frozen encoder of the pretrained model `encoder` gives the features.
    The pretrained model `finetune` is itself the seed and the student, and makes `transcribed` optional if it
    recognises words already. Speech of its `old_domain`, with or without transcripts, is mixed in and scored.
    A `portable` model has only such features as `convert` can write for sherpa-onnx.

    All text is normalised, unless `normalize` is false. Numbers are spelled out in `language`, which is also the
    language that pretrained teachers decode.

    The results and models of an earlier run in `out` are replaced. Other files in their place need `overwrite`.
    """
    written = TextSettings(normalize=normalize, language=language)
    changes = with_options(
        Changes.read(config, overrides, encoding, finetune is None), written, encoder, finetune, portable
    )
    text, adds_words = changes.config().text, changes.config().vocabulary.add_words
    places = [teacher] if isinstance(teacher, str) or not isinstance(teacher, Sequence) else teacher
    files = LanguageFiles(lexicon, lm, as_list(lm_text), as_list(rescore_lm), as_list(words_from), adds_words)
    folder, student = locate(out), student_of(changes.config())
    models = manifests_of([*places, changes.config().finetune.model, encoder, changes.config().combine.model])
    check_run_folder(folder, Outputs([*files.paths, oracle_text, config, *models], overwrite))
    teachers = [open_in_any_language(place, text.language) for place in places]
    speech = open_roles(
        {"transcribed": transcribed, "untranscribed": untranscribed, "dev": dev, "test": test}, encoding
    )
    cutter = teachers[0] if teachers else student if student and student.recogniser != ENCODER_ONLY else None
    with join_process_group(device) as group, borrow(cluster, "cpu" if device == "cpu" else None) as cluster:

        def train_cutter(short: Listing) -> Model:
            inputs = Inputs.read({"transcribed": short, "dev": speech["dev"]}, files, None, encoding, text, (), student)
            run_recipe(changes, inputs, folder / "cutter", group, cluster)
            group.wait()
            return read_model(folder / "cutter" / "models" / "seed")

        cut = with_long_recordings_cut(speech, cutter, train_cutter, folder, cluster, group)
        inputs = Inputs.read(cut, files, oracle_text, encoding, text, teachers, student, old_domain)
        return _run_and_report(changes, inputs, folder, group, cluster)


def train_seed(
    *,
    transcribed: Place | Corpus,
    out: Place,
    dev: Place | Corpus | None = None,
    encoder: Place | None = None,
    language: str | None = None,
    normalize: bool = True,
    lexicon: File | None = None,
    lm: File | None = None,
    lm_text: File | Sequence[File] = (),
    rescore_lm: File | Sequence[File] = (),
    words_from: File | Sequence[File] = (),
    config: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    cluster: Cluster | None = None,
) -> float:
    """Train `out/models/seed` from transcribed speech alone, and return its WER on dev.

    If `out` holds a run of `selftrain`, its seed and report are replaced only with `overwrite`. Its other models stay.
    """
    written = TextSettings(normalize=normalize, language=language)
    changes = with_options(Changes.read(config, overrides, encoding), written, encoder)
    adds_words = changes.config().vocabulary.add_words
    files = LanguageFiles(lexicon, lm, as_list(lm_text), as_list(rescore_lm), as_list(words_from), adds_words)
    check_run_folder(locate(out), Outputs([*files.paths, config, *manifests_of([encoder])], overwrite))
    if not overwrite:
        refuse_self_trained_run(locate(out))
    inputs = Inputs.read({"transcribed": transcribed, "dev": dev}, files, None, encoding, changes.config().text)
    with join_process_group(device) as group, borrow(cluster, "cpu" if device == "cpu" else None) as cluster:
        results = _run_and_report(changes, inputs, locate(out), group, cluster)
    return float(results["wer"]["seed"]["dev"])


def sweep(
    out: Place,
    *,
    grid: Grid | None = None,
    rows: Rows | None = None,
    device: str | None = None,
    cluster: Cluster | None = None,
) -> list[dict[str, Any]]:
    """Repeat the finished run in `out` for each of `rows`, which are named settings, at each point of `grid`.

    Only the stages that a change affects are run again, so selections share one decoded layer. Returns the `name`,
    `settings` and `wer` of each combination. With `seed` in the grid, `wer` is the mean over the `runs`.
    """
    with join_process_group(device) as group, borrow(cluster, "cpu" if device == "cpu" else None) as cluster:
        return run_sweep(locate(out), rows or {}, grid or {}, cluster, group)


def train_model(
    model: Place,
    data: Sequence[tuple[Place | Corpus, Place]],
    *,
    out: Place,
    dev: Place | Corpus | None = None,
    retune: bool = False,
    config: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    device: str | None = None,
    cluster: Cluster | None = None,
) -> float | None:
    """Write to `out` a copy of `model` with a network trained on pairs of (corpus, aligned or decoded layer).

    The network is new and follows `train.initial`; with `retune` it is the model's own and follows `train.retune`.
    Layers with confidences follow `selection`. With `dev`, the scales are tuned on it and its WER is returned.
    An LF-MMI model is trained by LF-MMI, on the layers' lattices.
    """
    changes, base = Changes.read(config, overrides), read_hybrid(model)
    check_trained_model_folder(locate(out), Outputs([config, *manifests_of([model])], overwrite))
    layers = {f"corpus {n}": Layer.open(open_corpus(corpus), layer) for n, (corpus, layer) in enumerate(data, 1)}
    if not layers:
        raise InputError("there is no corpus to train on")
    speech = None if dev is None else open_speech("dev", dev, None)
    with join_process_group(device) as group, borrow(cluster, "cpu" if device == "cpu" else None) as cluster:
        trained, decoded = train_on_layers(changes, base, layers, speech, retune, locate(out), cluster, group)
    if group.is_main:
        trained.save(out)
    return None if decoded is None else score_layer(decoded).wer


def write_report(out: Place) -> str:
    """Write `out/report.html` and its copy without audio again from the JSON files, and return where the first is."""
    folder = locate(out)
    return str(page.write_report(read_results(folder), read_json(folder / "analysis.json"), folder))


def _run_and_report(
    changes: Changes, inputs: Inputs, out: Location, group: ProcessGroup, cluster: Cluster
) -> dict[str, Any]:
    results = run_recipe(changes, inputs, out, group, cluster)
    if group.is_main:
        write_report(out)
    return results
