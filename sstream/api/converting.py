"""Convert a model for another runtime."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Callable
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.manifest import read_json
from shard_tools.open import open_corpus
from shard_tools.outputs import Outputs
from shard_tools.own_files import CORPUS
from shard_tools.storage import Place, locate
from sstream.api.arguments import File
from sstream.api.packing import pack
from sstream.cluster.cluster import Cluster
from sstream.converting.card import converted_card
from sstream.converting.comparison import compare
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_model
from sstream.progress import Progress, note

# For each format, its program in the package `examples` and the libraries that it needs.
_FORMATS = {
    "sherpa-onnx": ("sherpa.py", ("onnx", "onnxscript", "sherpa_onnx")),
    "faster-whisper": ("whisper.py", ("faster_whisper",)),
}


def convert(
    model: Place,
    out: File,
    *,
    format: str,
    dev: Place | Corpus | None = None,
    int8: bool = False,
    language: str | None = None,
    overwrite: bool = False,
) -> dict[str, float]:
    """Write a folder for `sherpa-onnx` or `faster-whisper`, with a model card and the program `example.py`.

    The result decodes `dev` in that runtime, and the card has its error rates beside those in sstream. For a model in
    the folder of its run, `dev` defaults to the run's. `int8` adds a variant with 8-bit weights, and needs `dev`.

    Returns the WER on dev in `sstream`, in `float32` and in `int8`, as far as they were measured.
    """
    write, opened = _writer_for(format), open_model(model, language)
    dev = dev or _dev_of_its_run(model)
    if int8 and dev is None:
        raise InputError("--int8 needs --dev, to measure what the rounding costs")
    if not overwrite and Path(out, "README.md").expanduser().exists():
        raise InputError(
            f"{out} already has a README.md: write to another folder, or add --overwrite to replace its files"
        )
    with Outputs(overwrite=overwrite) as outputs, tempfile.TemporaryDirectory(prefix="sstream-") as scratch:
        outputs.check_file(f"{out}/example.py", signature=b"Print a line of text")
        corpus = None if dev is None else _packed(dev, Path(scratch, "dev"))
        (folder := Path(scratch, "model")).mkdir()
        with Progress(f"Converting for {format}"):
            settings = write(opened, folder, int8)
        (folder / "example.json").write_text(json.dumps(settings) + "\n")
        example = resources.files("sstream.converting.examples") / _FORMATS[format][0]
        (folder / "example.py").write_bytes(example.read_bytes())
        comparison = None if corpus is None else compare(opened, folder, corpus, int8)
        (folder / "README.md").write_bytes(
            converted_card(opened, _own_card(opened, model), format, comparison).encode()
        )
        for file in sorted(folder.iterdir()):
            with file.open("rb") as source, outputs.open(Path(out).expanduser() / file.name) as target:
                shutil.copyfileobj(source, target)
    if comparison is None:
        note("With no --dev, the converted model has not been scored")
    return {name: round(score.wer, 2) for name, score in comparison.scores.items()} if comparison else {}


def _writer_for(format: str) -> Callable[[Model, Path, bool], dict[str, Any]]:
    if format not in _FORMATS:
        raise InputError(f"--format cannot be {format!r}. Choose {' or '.join(_FORMATS)}")
    if not all(map(find_spec, _FORMATS[format][1])):
        raise InputError(
            f"converting for {format} needs more libraries: install sstream with the extra `convert` or `all`"
        )
    if format == "sherpa-onnx":
        from sstream.converting.sherpa import write_for_sherpa

        return write_for_sherpa
    from sstream.converting.ctranslate import write_for_faster_whisper

    return write_for_faster_whisper


def _dev_of_its_run(model: Place) -> Place | None:
    if str(model).startswith("hf:") or not (results := locate(model).resolve("../../results.json")).exists():
        return None
    place: str = read_json(results).get("corpora", {}).get("dev", {}).get("location", "")
    return place if place and CORPUS.is_at(locate(place)) else None


def _packed(dev: Place | Corpus, folder: Path) -> Corpus:
    if isinstance(dev, Corpus) or CORPUS.is_at(locate(dev)):
        corpus = open_corpus(dev)
    else:
        with Cluster(0) as here:
            corpus = pack(str(dev), folder, cluster=here)
    if not corpus.transcribed:
        raise InputError(f"--dev {dev} has no transcripts to score against")
    return corpus


def _own_card(model: Model, place: Place) -> str:
    """Return the card of a model that sstream trained."""
    if isinstance(model, PretrainedModel) and not model.origin.finetuned:
        return ""
    return card.read().decode() if (card := locate(place) / "README.md").exists() else ""
