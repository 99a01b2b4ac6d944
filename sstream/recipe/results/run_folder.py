"""The folder that a training command writes, and the checks that it replaces nothing of the user's."""

from __future__ import annotations

from collections.abc import Iterable

from shard_tools.outputs import Outputs, RefusedOutputError
from shard_tools.own_files import MODEL, FolderKind
from shard_tools.storage import Location, Place, locate
from sstream.models.model import FORMAT

MODEL_NAMES = "seed", "initial", "final", "oracle"
REPORT, REPORT_WITHOUT_AUDIO = "report.html", "report-without-audio.html"

# A run writes analysis.json before its other results. Stages are named by their hashes, so they replace nothing.
RUN = FolderKind(
    "run", {"analysis.json": b'"confidences"'}, ("analysis.json", "results.json", REPORT, REPORT_WITHOUT_AUDIO)
)


def check_run_folder(out: Location, outputs: Outputs) -> None:
    """Refuse a folder in which a run would replace an input, or a file that no earlier run wrote."""
    outputs.check_folder(out, RUN)
    for name in MODEL_NAMES:
        _check_model_folder(out / "models" / name, outputs, is_own=RUN.is_at(out))


def check_trained_model_folder(out: Location, outputs: Outputs) -> None:
    """Check the folder of `sstream train`, which keeps its stages beside the model."""
    _check_model_folder(out, outputs, is_own=bool((out / "stages").children()))


def refuse_self_trained_run(out: Location) -> None:
    """Refuse to replace the seed, the results and the report of a run that went on to train students."""
    if RUN.is_at(out) and any(MODEL.is_at(out / "models" / name) for name in MODEL_NAMES if name != "seed"):
        raise RefusedOutputError(
            f"{out} holds a run of selftrain: choose another folder, or add --overwrite to replace its seed and report"
        )


def manifests_of(models: Iterable[Place | None]) -> list[Location]:
    """Return the file by which each model is known as an input. Its other files may be links that runs share."""
    folders = [locate(model) for model in models if model is not None]
    return [folder / (FORMAT.file if (folder / FORMAT.file).exists() else "config.json") for folder in folders]


def _check_model_folder(folder: Location, outputs: Outputs, is_own: bool) -> None:
    if is_own and not MODEL.is_at(folder):  # An earlier run stopped before it had saved the whole model.
        return
    outputs.check_folder(folder, MODEL)
    if not is_own and MODEL.is_at(folder):
        raise RefusedOutputError(f"{folder} already holds a model: choose a new folder")
