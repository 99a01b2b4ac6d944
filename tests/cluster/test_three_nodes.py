import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from shard_tools.cache import cache_folder
from sstream.models.folder import read_model

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(not os.environ.get("SSTREAM_SLOW_TESTS"), reason="takes minutes; `make test-cluster` runs it")
def test_a_run_that_loses_nodes_in_decoding_and_training_ends_as_an_undisturbed_one(tone_data, tmp_path, namespaces):
    bucket = tmp_path / "s3/bucket"
    shutil.copytree(tone_data, bucket / "data")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(cache_folder() / "kernels")}
    command = [*namespaces, sys.executable, "-m", "tests.support.three_nodes", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr
    assert "actors lost" in done.stderr and "A training worker was lost" in done.stderr
    calm, rough = (json.loads((bucket / name / "out/results.json").read_text()) for name in ("calm", "rough"))
    assert rough["errors"] == calm["errors"] and rough["curves"] == calm["curves"] and calm["wer"]["final"]["test"] < 20
    assert (
        read_model(bucket / "rough/out/models/final").fingerprint
        == read_model(bucket / "calm/out/models/final").fingerprint
    )
    assert not (bucket / "calm/unseen/corpus.json").exists()
