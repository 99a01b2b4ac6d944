"""`sstream demo`: synthesise a corpus, and run `selftrain` on it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sstream.api.training import selftrain
from sstream.cluster.cluster import Cluster
from sstream.demo.speech import SPLITS, synthesize
from sstream.progress import note
from sstream.recipe.changes import Changes

_SETTINGS = {"rounds": 1, "sequence.criterion": "none", "train.seed.epochs": 16, "train.initial.epochs": 4}


def run_demo(out: str, overrides: Mapping[str, Any], cluster: Cluster) -> dict[str, Any]:
    note("The speech in this demo is synthetic, made by eSpeak NG. The recipe is the real one.")
    data = Path(out) / "synthetic"
    if not (data / "text.txt").exists():
        synthesize(data, Changes.read(None, overrides).config().seed)
    corpora: dict[str, Any] = {split: data / split for split in SPLITS}
    return selftrain(
        **corpora,
        lexicon=data / "lexicon.txt",
        lm_text=data / "text.txt",
        out=out,
        overrides={**_SETTINGS, **overrides},
        cluster=cluster,
    )
