"""The state of a training run, in one safetensors file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import IO, Any

import safetensors.torch
import torch

from shard_tools.errors import StorageError
from shard_tools.large_files import on_disk, writing
from shard_tools.manifest import check_version
from shard_tools.storage import Location

VERSION = 1
_TYPE_NAMES = {torch.float64: "F64", torch.float32: "F32", torch.bfloat16: "BF16", torch.float16: "F16"}
_TYPE_NAMES |= {torch.int64: "I64", torch.int32: "I32", torch.uint8: "U8", torch.bool: "BOOL"}


def save_checkpoint(
    location: Location, network: torch.nn.Module, optimizer: torch.optim.Optimizer, record: dict[str, Any]
) -> None:
    tensors = {f"network/{name}": tensor for name, tensor in network.state_dict().items()}
    for number, state in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{number}/{name}": tensor for name, tensor in state.items()}
    with writing(location) as file:
        _write_tensors(file, tensors, json.dumps({"version": VERSION, **record}))


def _write_tensors(file: IO[bytes], tensors: Mapping[str, torch.Tensor], record: str) -> None:
    """Write the tensors one at a time. The library would first copy all of a GPU's, and refuses tied weights."""
    header: dict[str, Any] = {"__metadata__": {"sstream": record}}
    widest_first, end = sorted(tensors, key=lambda name: -tensors[name].itemsize), 0  # That keeps each one aligned.
    for name in widest_first:
        tensor, start, end = tensors[name], end, end + tensors[name].nbytes
        header[name] = {"dtype": _TYPE_NAMES[tensor.dtype], "shape": list(tensor.shape), "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for name in widest_first:
        file.write(tensors[name].detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)


def load_checkpoint(location: Location, network: torch.nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """Restore the network and optimiser, and return the record saved with them. Without a file, return {}."""
    if not location.exists():
        return {}
    weights: dict[str, torch.Tensor] = {}
    state: dict[int, dict[str, torch.Tensor]] = {}
    try:
        with on_disk(location) as path, safetensors.safe_open(path, "pt") as file:
            info = json.loads(file.metadata()["sstream"])
            check_version(location, info["version"], VERSION)
            for key in file.keys():  # noqa: SIM118
                owner, *names = key.split("/")
                if owner == "network":
                    weights[names[0]] = file.get_tensor(key)
                else:
                    state.setdefault(int(names[0]), {})[names[1]] = file.get_tensor(key).clone()
            network.load_state_dict(weights)
    except safetensors.SafetensorError as error:
        raise StorageError(f"{location} is damaged ({error}): delete it to train from the start") from None
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    return dict(info)
