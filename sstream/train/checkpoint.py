"""The state of a training run, in one safetensors file."""

from __future__ import annotations

import json
from typing import Any

import safetensors.torch
import torch

from shard_tools.errors import StorageError
from shard_tools.manifest import check_version
from shard_tools.storage import Location

VERSION = 1


def save_checkpoint(
    location: Location, network: torch.nn.Module, optimizer: torch.optim.Optimizer, record: dict[str, Any]
) -> None:
    tensors = {f"network/{name}": tensor for name, tensor in network.state_dict().items()}
    for number, state in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{number}/{name}": tensor for name, tensor in state.items()}
    # The tensors are copied because tied weights share their memory, which safetensors refuses.
    tensors = {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    location.write(safetensors.torch.save(tensors, {"sstream": json.dumps({"version": VERSION, **record})}))


def load_checkpoint(location: Location, network: torch.nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """Restore the network and optimiser, and return the record saved with them. Without a file, return {}."""
    if not location.exists():
        return {}
    data = location.read()
    try:
        tensors = safetensors.torch.load(data)
    except safetensors.SafetensorError as error:
        raise StorageError(f"{location} is damaged ({error}): delete it to train from the start") from None
    info = json.loads(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]["sstream"])
    check_version(location, info["version"], VERSION)
    weights: dict[str, torch.Tensor] = {}
    state: dict[int, dict[str, torch.Tensor]] = {}
    for key, tensor in tensors.items():
        owner, *path = key.split("/")
        if owner == "network":
            weights[path[0]] = tensor
        else:
            state.setdefault(int(path[0]), {})[path[1]] = tensor.clone()
    network.load_state_dict(weights)
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    return dict(info)
