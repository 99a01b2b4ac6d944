"""`sstream demo`: synthesise a corpus, and run `selftrain` on it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sstream.api.training import selftrain
from sstream.cluster.cluster import Cluster
from sstream.demo.speech import SPLITS, synthesize
from sstream.progress import note

_SETTINGS = {"rounds": 1, "train.seed.epochs": 16, "train.initial.epochs": 4}


def run_demo(out: str, overrides: Mapping[str, Any], cluster: Cluster) -> dict[str, Any]:
    note("The speech in this demo is synthetic, made by eSpeak NG. The recipe is the real one.")
    data = Path(out) / "synthetic"
    if not (data / "lm.arpa").exists():
        synthesize(data)
    corpora: dict[str, Any] = {split: data / split for split in SPLITS}
    return selftrain(
        **corpora,
        lexicon=data / "lexicon.txt",
        lm=data / "lm.arpa",
        out=out,
        overrides={**_SETTINGS, **overrides},
        cluster=cluster,
    )
