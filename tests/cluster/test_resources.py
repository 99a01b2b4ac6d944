"""What sstream asks of Ray, and what it leaves behind."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import torch

import sstream
from shard_tools.cache import cache_folder
from sstream.cluster.calls import Calls
from sstream.cluster.connect import use_own_cores
from sstream.models.folder import read_model
from sstream.models.hybrid import HybridModel
from tests.support.s3 import wait_until

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {"PYTHONPATH": str(ROOT), "SSTREAM_CACHE": str(cache_folder())}


def run_isolated(namespaces, *command, **environment):
    """Run in a network of its own, whose one address leads nowhere."""
    setup = 'ip link set lo up; ip addr add 10.99.0.1/32 dev lo; exec "$@"'
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        environment |= ENVIRONMENT | {
            "RAY_TMPDIR": temporary,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        arguments = [*namespaces, "sh", "-ec", setup, "sh", sys.executable, *map(str, command)]
        done = subprocess.run(
            arguments, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=400
        )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("what", "network"), [("gpus", ["1"]), ("autoscaler", ["0", "0"])])
def test_searching_holds_no_gpu_and_nodes_come_and_go(tone_model, tone_corpus, tmp_path, namespaces, what, network):
    run_isolated(namespaces, "-m", "tests.support.placement", what, tone_model, tone_corpus.location, tmp_path)
    held = {work: [path.name.split("-")[1] for path in tmp_path.glob(f"{work}-*")] for work in ("search", "network")}
    assert held == {"search": ["0", "0"], "network": network}
    here = sstream.decode(tone_model, tone_corpus, layer="here", cluster=sstream.Cluster(0))
    assert list(sstream.Layer.open(tone_corpus, "placed").rows("alignment")) == list(here.rows("alignment"))


def test_train_workers_reach_the_weights_of_torchrun(tone_model, labelled, tmp_path, namespaces):
    train = [
        "-m",
        "sstream",
        "train",
        tone_model,
        "--corpus",
        labelled.location,
        "--layer=aligned",
        "--workers=0",
        "--retune",
    ]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    run_isolated(namespaces, *torchrun, *train, "--out", tmp_path / "torchrun", GLOO_SOCKET_IFNAME="lo")
    run_isolated(namespaces, *train, "--train-workers=2", "--out", tmp_path / "ray")
    hashes = [
        read_model(folder).part_hash(HybridModel.weights)
        for folder in (tmp_path / "ray", tmp_path / "torchrun", tone_model)
    ]
    assert hashes[0] == hashes[1] != hashes[2]


DRIVER = """
import os, sys, time, sstream
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with sstream.Cluster() as cluster:
    [niceness] = cluster.map(os.nice, [0])
    print(niceness, sys.modules["ray"].cluster_resources()["CPU"], flush=True)
    time.sleep(100)
"""


def test_an_embedded_ray_keeps_to_its_cores_and_priority_and_ends_with_a_killed_driver():
    with subprocess.Popen([sys.executable, "-c", DRIVER], cwd=ROOT, stdout=subprocess.PIPE, text=True) as driver:
        try:
            assert driver.stdout.readline().split() == [str(os.nice(0)), "1.0"]
            helpers = psutil.Process(driver.pid).children(recursive=True)
        finally:
            driver.kill()

    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert len(helpers) > 3
    with suppress(AssertionError):
        wait_until(lambda: not any(map(is_alive, helpers)), 30)
    assert [(each.status(), each.cmdline()[:3]) for each in helpers if is_alive(each)] == []


@pytest.mark.parametrize(("variables", "is_freed"), [("{}", True), ('{"OMP_NUM_THREADS": "1"}', False)])
def test_a_submitted_job_trains_on_all_cores_unless_it_chose_one(monkeypatch, variables, is_freed):
    asked = []
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", f'{{"runtime_env": {{"env_vars": {variables}}}}}')
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    monkeypatch.setattr("sstream.cluster.connect.usable_cpus", lambda: 12)
    use_own_cores()
    assert asked == ([12] if is_freed else [])


def test_calls_are_drawn_for_as_many_actors_as_there_are():
    calls = Calls(range(10_000))
    calls.look_ahead(3000)
    assert calls.left == len(calls.waiting) == 3000
