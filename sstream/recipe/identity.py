"""How each kind of input is represented in the cache key of a stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from types import FunctionType
from typing import Any

import numpy as np
from pydantic import BaseModel

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer
from shard_tools.manifest import sha256
from shard_tools.packing.pack import PackSettings, listing_fingerprint
from shard_tools.sources.listing import Listing
from sstream.cluster.cluster import Cluster
from sstream.hmm.hmm import Hmm
from sstream.models.hybrid import HybridModel
from sstream.models.network import NetworkSettings
from sstream.models.pretrained import PretrainedModel
from sstream.models.user_module import import_class
from sstream.runner.runtime import Runtime
from sstream.source_code import module_digest
from sstream.stream.source import Source
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings

_WITHOUT_EFFECT = (
    Cluster,
    ProcessGroup,
    Runtime,
    RuntimeSettings,
)  # They change how the work is done, and never its result.


def identity(value: Any) -> Any:
    """Return JSON data that differs whenever `value` could lead a stage to another result."""
    match value:
        case None | str() | int() | float():
            return value
        case _ if isinstance(value, _WITHOUT_EFFECT):
            return None
        case type() | FunctionType():
            return value.__qualname__
        case bytes():
            return sha256(value)
        case frozenset():
            return sorted(value)
        case np.ndarray():
            return sha256(value.tobytes())
        case Listing():
            return listing_fingerprint(value, PackSettings())
        case Corpus():
            corrected = value.corrections.by_shard
            own = [
                {key: each[1:3] for key, each in corrected[s.name].items()} for s in value.shards if s.name in corrected
            ]
            return [value.fingerprint, own] if own else value.fingerprint
        case Hmm():
            return value.fingerprint
        case Layer():
            return [identity(value.corpus), value.kind, value.settings]
        case PretrainedModel():
            return value.fingerprint
        case HybridModel():
            return [
                value.fingerprint,
                _user_code(value.weights.info["module"] if value.has(HybridModel.weights) else None),
            ]
        case NetworkSettings():
            return [value.model_dump(), _user_code(value.module)]
        case BaseModel():
            return value.model_dump()
        case Mapping():
            return {key: identity(item) for key, item in value.items()}
        case list() | tuple():
            return [identity(item) for item in value]
        case Source():
            return identity({name: item for name, item in vars(value).items() if not name.startswith("_")})
    return [type(value).__name__, *(identity(getattr(value, each.name)) for each in fields(value))]


def _user_code(path: str | None) -> list[str]:
    """Hash the source of a user's network class, and of the module that it is imported from."""
    if path is None:
        return []
    modules = import_class(path).__module__, path.rpartition(":" if ":" in path else ".")[0]
    return [module_digest(module) for module in modules]
