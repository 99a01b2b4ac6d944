"""Score a converted model in its own runtime, beside the model that it came from."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import soundfile

from shard_tools.audio.waveform import read_waveform
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.storage import locate
from sstream.cluster.cluster import Cluster
from sstream.layers.spoken_words import SpokenWords
from sstream.models.model import Model
from sstream.progress import Progress
from sstream.steps.decode import decode_alone
from sstream.steps.score import Score, score_words

_SAMPLE_RATE = 16000


class Comparison(NamedTuple):
    """The error rates on dev of the model in `sstream`, and of its conversion in `float32` and perhaps in `int8`."""

    hours: float
    scores: dict[str, Score]


def compare(model: Model, folder: Path, dev: Corpus, with_int8: bool) -> Comparison:
    """Both sides hear each utterance alone, and neither rescores."""
    with tempfile.TemporaryDirectory(prefix="sstream-") as name, Cluster(0) as here:
        scratch, plain = Path(name), model.without(Model.rescoring_lm, Model.neural_lm)
        layer = decode_alone(locate(scratch / "layer"), plain, dev, here, "Decoding dev in sstream")
        rows = (row for shard in dev.shards for row in SpokenWords(layer).rows(shard))
        texts = {"sstream": [" ".join(row["words"] or []) for row in rows]}
        files = _write_audio(dev, scratch)
        for variant, options in ("float32", []), *([("int8", ["--int8"])] if with_int8 else []):
            with Progress(f"Decoding dev with the converted model in {variant}"):
                texts[variant] = run_example(folder, [*options, f"@{files}"])
    return Comparison(dev.seconds / 3600, {name: _score(model, dev, own) for name, own in texts.items()})


def run_example(folder: Path, arguments: Sequence[str]) -> list[str]:
    """Return the lines that the folder's example.py prints."""
    offline = {"ORT_DISABLE_TELEMETRY": "1", "HF_HUB_OFFLINE": "1", "PYTHONUTF8": "1"}
    command = [sys.executable, str(folder / "example.py"), *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | offline, check=False)
    if done.returncode:
        raise InputError(f"the converted model does not run: {done.stderr.strip().rpartition(os.linesep)[2]}")
    return done.stdout.splitlines()


def _write_audio(corpus: Corpus, folder: Path) -> Path:
    """Save each utterance as a WAV file, and return a file that lists them."""
    files: list[Path] = []
    for shard in corpus.shards:
        for utterance in corpus.utterances(shard):
            files.append(folder / f"{len(files)}.wav")
            samples = read_waveform(corpus.audio(shard, utterance), _SAMPLE_RATE)
            soundfile.write(files[-1], samples, _SAMPLE_RATE, "FLOAT")
    (listing := folder / "files.txt").write_text("".join(f"{file}\n" for file in files), "utf-8")
    return listing


def _score(model: Model, corpus: Corpus, texts: Iterable[str]) -> Score:
    pairs = [(each.text, text) for each, text in zip(corpus, texts, strict=True) if each.text is not None]
    scores = [score_words(model.transcript_words(said), model.transcript_words(heard)) for said, heard in pairs]
    return Score(*map(sum, zip(*map(astuple, scores), strict=True)))
