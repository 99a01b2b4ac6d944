"""The whole recipe on LibriSpeech, from the audio to the report, beside the first release of sstream.

    python benchmarks/recipe.py DATA OUT [--accurate]

DATA has the four splits and `lang`, and OUT is a new folder. Run it in a clone, from which the first release is taken.
Each program runs its default recipe on all cores, with an empty cache, so its time includes compiling the kernels.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from targets import Targets

ROOT, FIRST_RELEASE = Path(__file__).resolve().parents[1], "496d904"


def selftrain(code: Path, data: Path, out: Path, *options: str | Path) -> tuple[float, float]:
    """Run the sstream in the folder `code`, and return its minutes and its WER on test."""
    given = {role: role for role in ("transcribed", "untranscribed", "dev", "test")}
    given |= {"lexicon": "lang/lexicon.txt", "lm": "lang/lm.arpa.gz", "rescore-lm": "lang/lm-large.arpa.gz"}
    inputs = [f"--{option}={data / name}" for option, name in given.items()]
    command = [sys.executable, "-m", "sstream", "selftrain", *inputs, f"--out={out}", *options]
    started = time.perf_counter()
    subprocess.run(command, cwd=code, env=os.environ | {"SSTREAM_CACHE": str(out.with_suffix(".cache"))}, check=True)
    minutes = (time.perf_counter() - started) / 60
    return minutes, json.loads((out / "results.json").read_text())["wer"]["final"]["test"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--accurate", action="store_true", help="also run conf/accurate.yaml, with the text's words")
    arguments, targets = parser.parse_args(), Targets()
    data, out = arguments.data.resolve(), arguments.out.resolve()
    out.mkdir(parents=True)
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT))) as tar:
        tar.extractall(out / "code", filter="data")
    first_minutes, first_wer = selftrain(out / "code", data, out / "first")
    targets.show("the first release: minutes", first_minutes)
    targets.show("the first release: WER", first_wer)
    minutes, wer = selftrain(ROOT, data, out / "default")
    targets.check("default: share of that time", minutes / first_minutes, at_most=2 / 3)
    targets.check("default: WER", wer, at_most=first_wer)
    if arguments.accurate:
        options = "--config", ROOT / "conf/accurate.yaml", "--words-from", data / "lang/lm-text.txt.gz"
        minutes, wer = selftrain(ROOT, data, out / "accurate", *options)
        targets.check("accurate: share of that time", minutes / first_minutes, at_most=1)
        targets.check("accurate: WER", wer, at_most=15)
    targets.finish()


if __name__ == "__main__":
    main()
