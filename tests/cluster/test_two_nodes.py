import os
import shutil
import subprocess
import sys
from pathlib import Path

import sstream
from shard_tools.cache import cache_folder
from tests.support.faults import layer_files

ROOT = Path(__file__).parents[2]


def test_a_cluster_without_a_shared_disk_finishes_when_a_node_is_killed(tone_data, tone_model, tmp_path, namespaces):
    bucket = tmp_path / "s3" / "bucket"
    corpus = sstream.pack(tone_data / "test", bucket / "corpus", shard_size=2)
    shutil.copytree(tone_model, bucket / "model")
    with sstream.Cluster(workers=1) as cluster:
        sstream.decode(tone_model, corpus, layer=tmp_path / "undisturbed", cluster=cluster)

    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(cache_folder() / "kernels")}
    command = [*namespaces, sys.executable, "-m", "tests.support.two_nodes", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert "actors lost" in done.stderr
    assert any((tmp_path / "node1-cache" / "files").iterdir())
    assert layer_files(bucket / "corpus/layers/decoded") == layer_files(tmp_path / "undisturbed")
