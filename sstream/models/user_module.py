"""A user's own torch module as an acoustic network."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path
from typing import Any

from torch import nn

from shard_tools.errors import InputError


def import_class(path: str) -> type[nn.Module]:
    """Import `package.module:Class`. The path is stored in a model, so anything but a torch module is refused."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"the network {path!r} cannot be imported ({error}). Expected package.module:Class, on PYTHONPATH or in "
            "the working folder"
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"the network {path!r} is not a subclass of torch.nn.Module")
    return kind


def build_module(path: str, inputs: int, outputs: int, options: dict[str, Any]) -> nn.Module:
    try:
        return import_class(path)(inputs, outputs, **options)
    except TypeError as error:
        raise InputError(f"the network {path!r} must take (inputs, outputs, **network.options): {error}") from None
