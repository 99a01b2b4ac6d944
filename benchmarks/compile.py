"""How long the kernels take to compile on a new machine, and that two actors compile them only once.

    python benchmarks/compile.py MODEL CORPUS LM

Runs `sstream decode --rescore-lm LM` twice from an empty cache folder. The difference is the compilation.
Use a small corpus.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from targets import Targets


def main(model: str, corpus: str, lm: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds, environment = [], os.environ | {"SSTREAM_CACHE": folder}
        environment.pop("NUMBA_CACHE_DIR", None)
        for layer in "cold", "warm":
            command = ["decode", model, corpus, "--layer", f"{folder}/{layer}", "--rescore-lm", lm, "--workers", "2"]
            started, used = time.monotonic(), set(Path(folder).rglob("*.nbc"))
            subprocess.run([sys.executable, "-m", "sstream", *command], env=environment, check=True)
            seconds.append(time.monotonic() - started)
        targets = Targets()
        targets.check("seconds to compile", seconds[0] - seconds[1], at_most=60)
        targets.check("kernels compiled by the second run", len(set(Path(folder).rglob("*.nbc")) - used), at_most=0)
    targets.finish()


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
