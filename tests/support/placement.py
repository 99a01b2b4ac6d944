"""Where actors are placed: on logical GPUs, and on the nodes of Ray's fake autoscaler. Run it in a new namespace.

python -m tests.support.placement gpus|autoscaler MODEL CORPUS FOLDER
"""

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import sstream
from sstream.models.model import Model
from sstream.steps import acoustic_scores, decode
from tests.support.s3 import wait_until


def record(work):
    gpus = sys.modules["ray"].get_runtime_context().get_assigned_resources().get("GPU", 0)
    Path(os.environ["HOME"], f"{work}-{gpus:g}-{os.getpid()}").touch()


def recorded_loglikes(model, utterances):
    record("network")
    return Model.loglikes(model, utterances)


class Recording:
    loglikes = recorded_loglikes


@dataclass(frozen=True)
class RecordedJob(decode.DecodeJob):
    waits_for: int = 1

    def rows(self, shard, numbers):
        record("search")
        acoustic_scores.Model = Recording
        wait_until(lambda: len(list(Path(os.environ["HOME"]).glob("search-*"))) >= self.waits_for, 150)
        return super().rows(shard, numbers)


def on_gpus(model, corpus):
    import ray

    ray.init(num_cpus=2, num_gpus=1, include_dashboard=False, object_store_memory=100 << 20)
    decode.DecodeJob = lambda *arguments: RecordedJob(*arguments, 2)
    with sstream.Cluster(gpus=1) as cluster:
        sstream.decode(model, corpus, layer="placed", cluster=cluster)
        wait_until(lambda: ray.available_resources().get("GPU") == 1)


def with_autoscaler(model, corpus):
    import ray
    from ray.cluster_utils import AutoscalingCluster

    def workers():
        return sum(node["Alive"] and "CPU" in node["Resources"] for node in ray.nodes())

    kind = {
        "resources": {"CPU": 1, "object_store_memory": 100 << 20},
        "node_config": {},
        "min_workers": 0,
        "max_workers": 2,
    }
    os.environ["AUTOSCALER_UPDATE_INTERVAL_S"] = "1"
    nodes = AutoscalingCluster(
        {"CPU": 0, "object_store_memory": 100 << 20}, {"decoder": kind}, idle_timeout_minutes=0.05, autoscaler_v2=True
    )
    nodes.start()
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
    os.environ.update(HOME=folder, RAY_AUTH_MODE="disabled", RAY_USAGE_STATS_ENABLED="0")
    {"gpus": placement.on_gpus, "autoscaler": placement.with_autoscaler}[what](model, corpus)
