"""Where actors are placed: on logical GPUs, and on the nodes of Ray's fake autoscaler. Run it in a new namespace.

python -m tests.support.placement gpus|autoscaler MODEL CORPUS FOLDER
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import sstream
from sstream.recognisers.graph_search import GraphSearch
from sstream.runner.runtime import Runtime
from sstream.steps import decode
from tests.support.nodes import RAY
from tests.support.s3 import wait_until


def record(work):
    gpus = sys.modules["ray"].get_runtime_context().get_assigned_resources().get("GPU", 0)
    Path(os.environ["HOME"], f"{work}-{gpus:g}-{os.getpid()}").touch()


class RecordedSearch(GraphSearch):
    def forward(self, batch):
        record("network")
        return super().forward(batch)


@dataclass(frozen=True)
class RecordedJob(decode.DecodeJob):
    waits_for: int = 1

    @cached_property
    def phases(self):
        return RecordedSearch(self.model, runtime=Runtime("cpu"))

    def prepare(self, shard, numbers):
        record("search")
        wait_until(lambda: len(list(Path(os.environ["HOME"]).glob("search-*"))) >= self.waits_for, 150)
        return super().prepare(shard, numbers)


def on_gpus(model, corpus):
    import ray

    ray.init(num_cpus=2, num_gpus=1, include_dashboard=False, object_store_memory=100 << 20)
    decode.DecodeJob = lambda *arguments: RecordedJob(*arguments, 2)
    with sstream.Cluster() as cluster:
        sstream.decode(model, corpus, layer="placed", cluster=cluster)
        wait_until(lambda: ray.available_resources().get("GPU") == 1)


def with_autoscaler(model, corpus):
    import ray
    from ray.autoscaler._private.fake_multi_node import node_provider

    def workers():
        return sum(node["Alive"] and "CPU" in node["Resources"] for node in ray.nodes())

    worker = {
        "resources": {"CPU": 1, "object_store_memory": 100 << 20},
        "node_config": {},
        "min_workers": 0,
        "max_workers": 2,
    }
    # Ray's wheel lacks the defaults of the type `fake_multinode`, so the same provider is named by its class.
    provider = {
        "type": "external",
        "module": f"{node_provider.__name__}.FakeMultiNodeProvider",
        "use_node_id_as_ip": True,
        "launch_multiple": True,
        "head_node_id": node_provider.FAKE_HEAD_NODE_ID,
    }
    provider |= {"disable_node_updaters": True, "disable_launch_config_check": True}
    kinds = {"ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}, "decoder": worker}
    config = {
        "cluster_name": "fake",
        "provider": provider,
        "available_node_types": kinds,
        "head_node_type": "ray.head.default",
    }
    config |= {
        "max_workers": 2,
        "upscaling_speed": 1.0,
        "idle_timeout_minutes": 0.05,
        "auth": {},
        "docker": {},
        "file_mounts": {},
    }
    commands = "initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray"
    config |= {f"{name}_commands": [] for name in commands} | {"cluster_synced_files": []}
    (file := Path.home() / "autoscaler.json").write_text(json.dumps(config))
    fake = {"AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "1"}
    fake |= dict.fromkeys(
        ["RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"], node_provider.FAKE_HEAD_NODE_ID
    )
    head = "--head", "--num-cpus=0", "--include-dashboard=false", f"--autoscaling-config={file}"
    subprocess.run([*RAY, *head], env=os.environ | fake, check=True)
    decode.DecodeJob = lambda *arguments: RecordedJob(*arguments, 2)
    with sstream.Cluster(address="auto") as cluster:
        sstream.decode(model, corpus, layer="placed", cluster=cluster)
        time.sleep(6)
        assert workers() == 2
        cluster.train(lambda group: wait_until(lambda: workers() == 0, 90), None)


if __name__ == "__main__":
    from tests.support import placement  # Actors then find the job under this name.

    what, model, corpus, folder = sys.argv[1:]
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(HOME=folder, RAY_AUTH_MODE="disabled", RAY_USAGE_STATS_ENABLED="0", RAY_worker_niceness="0")
    {"gpus": placement.on_gpus, "autoscaler": placement.with_autoscaler}[what](model, corpus)
