"""A few actors hold the GPUs and run the networks, for the many actors that search on CPUs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from sstream.cluster.connect import prepare_process
from sstream.models.model import Model

Result = TypeVar("Result")

_network_actor: Any = None  # the one that this process calls


class NetworkActor:
    """Runs calls of one model at a time. It keeps the model, and so its network stays on the device."""

    def __init__(self, environment: dict[str, str]) -> None:
        prepare_process(environment)
        self._model = Model()

    def call(self, function: Callable[[Model, Any], Result], model: Model, inputs: Any) -> Result:
        if model != self._model:
            self._model = model
        return function(self._model, inputs)


def use_network_actor(actor: Any) -> None:
    global _network_actor
    _network_actor = actor


def run_network(function: Callable[[Model, Any], Result], model: Model, inputs: Any) -> Result:
    """Return `function(model, inputs)`, from an actor with a GPU if this process was given one."""
    if _network_actor is None:
        return function(model, inputs)
    import ray

    return ray.get(_network_actor.call.remote(function, model, inputs))
