"""Repeat a finished run under many settings. Stages that a change does not affect are shared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import Any

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_model
from sstream.progress import note
from sstream.recipe.changes import Changes, flatten
from sstream.recipe.families import FAMILIES, start_run, student_of
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.inputs.language_files import LanguageFiles
from sstream.recipe.results.results import read_results
from sstream.recipe.selftrain import run_selftrain
from sstream.recipe.stages import Stages
from sstream.recipe.teaching import with_teachers_words
from sstream.train.process_group import ProcessGroup

Rows = Mapping[str, Mapping[str, Any]]
Grid = Mapping[str, Sequence[Any]]


def finished_run(out: Location) -> tuple[dict[str, Any], Inputs]:
    """Return the dotted settings and the inputs of the run in `out`."""
    finished = read_results(out)
    files = finished["files"]
    speech = {role: corpus["location"] for role, corpus in finished["corpora"].items()}
    fixed = FAMILIES[finished["config"]["criterion"]["kind"]].fixed
    settings = {key: value for key, value in flatten(finished["config"]) if key not in fixed}
    text, teachers = TextSettings(**finished["config"].get("text", {})), list(map(read_model, finished["teachers"]))
    paths = {key: files[key] for key in LanguageFiles.PATHS if key in files}
    language = LanguageFiles(**paths, adds_words=settings.get("vocabulary.add_words", True))
    student, old = student_of(Changes.read(None, settings).config()), files.get("old_domain")
    return settings, Inputs.read(
        speech, language, files["oracle_text"], files["encoding"], text, teachers, student, old
    )


def run_sweep(out: Location, rows: Rows, grid: Grid, cluster: Cluster, group: ProcessGroup) -> list[dict[str, Any]]:
    """Return a result for each of `rows` at each point of `grid`. Runs that differ only in their seed are averaged."""
    base, inputs = finished_run(out)
    if inputs.teachers:
        inputs = with_teachers_words(inputs, out, cluster, group, Stages(out / "stages", group))
    base, grid, table = base | {"oracle": False}, dict(grid), []
    if empty := [key for key, values in grid.items() if not values]:
        raise InputError(f"the grid has no value for {empty[0]}")
    seeds, plans = [{"seed": seed} for seed in grid.pop("seed", [])] or [{}], {}
    for (name, changes), values in product((rows or {"": {}}).items(), product(*grid.values())):
        point = dict(zip(grid, values, strict=True))
        title = " ".join([name, *(f"{key}={value}" for key, value in point.items())]).strip() or "as run"
        settings = dict(flatten(changes)) | point
        changed = [Changes.read(None, base | settings | seed) for seed in seeds]
        plans[title] = settings, [each.config(each.choose_criterion(inputs.transcribed_words)[0]) for each in changed]
    for config in (config for _, configs in plans.values() for config in configs):
        inputs.check(config)
    for number, (title, (settings, configs)) in enumerate(plans.items(), 1):
        note(f"Row {number} of {len(plans)}: {title}")
        Changes(settings).report_unused(configs[0])
        runs = [run_selftrain(start_run(inputs.speech, each, out, cluster, group), inputs).wer for each in configs]
        wer = {
            name: {role: round(fmean(run[name][role] for run in runs), 2) for role in found}
            for name, found in runs[0].items()
        }
        table.append({"name": title, "settings": settings, "wer": wer, "runs": runs})
    return table
