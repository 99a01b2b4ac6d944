"""How the work with a model is placed on a cluster that has GPUs."""

from __future__ import annotations

from enum import Enum, auto

from sstream.models.model import Model


class GpuUse(Enum):
    """What a job's `gpu_use` can say. A job without that attribute needs no GPU."""

    NONE = auto()
    NETWORK = auto()
    """Its actors work on CPUs, and send their batches to `run_network`."""
    WHOLE = auto()
    """Nearly all of its work is a network, so each of its actors holds a GPU."""

    @classmethod
    def for_scores_of(cls, model: Model) -> GpuUse:
        return cls.NONE if model.has(Model.gmm) else cls.NETWORK
