"""The defaults that change when a run trains on a GPU. The user's own settings go before them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

from shard_tools.manifest import encode_json, read_json
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.cluster.connect import usable_cpus
from sstream.progress import note
from sstream.recipe.changes import Changes
from sstream.recipe.config.config import Config
from sstream.train.process_group import ProcessGroup

_HOURS_FOR_A_BATCH, _LARGEST_FACTOR = 2, 16
_HOURS_FOR_A_WIDER_NETWORK = 50
_LOADER_WORKERS = 12, 8, 6, 4, 3, 2, 1  # Each divides the default number of lanes.


def for_device(
    changes: Changes, criterion: str, hours: Mapping[str, float], out: Location, cluster: Cluster, group: ProcessGroup
) -> Changes:
    """Add the defaults for the device, and say which they are. `hours` has the length of each training corpus.

    Those that change the result follow the device on which the run began, so that it can resume on another.
    """
    has_gpu = cluster.gpus > 0 if cluster.train_workers else group.device.type == "cuda"
    (record := out / "stages" / "device.json").create(encode_json({"began_on_gpu": has_gpu}))
    began_on_gpu, config = read_json(record)["began_on_gpu"], changes.config(criterion)
    values = gpu_defaults(config, hours) if began_on_gpu else {}
    for key in changes.values:  # A batch size of the user's own keeps the usual learning rate.
        if key.endswith(".batch_frames"):
            values.pop(key.replace("batch_frames", "learning_rate"), None)
    if has_gpu and not cluster.train_workers:
        spare = usable_cpus() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 2
        values["runtime.loader_workers"] = next((count for count in _LOADER_WORKERS if count <= spare), 0)
    if values := {key: value for key, value in values.items() if key not in changes.values}:
        reason = "For a GPU" if has_gpu else "The run began on a GPU, so"
        note(f"{reason} these settings are chosen: {', '.join(f'{key}={value}' for key, value in values.items())}")
    return Changes(values | changes.values)


def gpu_defaults(config: Config, hours: Mapping[str, float]) -> dict[str, Any]:
    """A batch doubles with the speech from 4 hours on, so an epoch never has fewer updates than 2 hours give a CPU.

    The learning rate grows with the square root of that factor, but at most doubles.
    """
    values: dict[str, Any] = {}
    for stage, own in {"seed": hours.get("transcribed", 0), "initial": sum(hours.values())}.items():
        settings = getattr(config.train, stage)
        if (factor := min(2 ** math.floor(math.log2(max(own / _HOURS_FOR_A_BATCH, 1))), _LARGEST_FACTOR)) > 1:
            values[f"train.{stage}.batch_frames"] = factor * settings.batch_frames
            values[f"train.{stage}.learning_rate"] = float(f"{settings.learning_rate * min(factor**0.5, 2):.2g}")
    if sum(hours.values()) >= _HOURS_FOR_A_WIDER_NETWORK and config.finetune.model is None:
        values["network.width"] = 64 * round(1.5 * (config.network.sized_for(sum(hours.values())).width or 0) / 64)
    return values
