"""Where and how a network runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import torch

NumberType = Literal["float32", "bfloat16", "int8"]


@dataclass(frozen=True)
class Runtime:
    """The device, the number type and the batch size of a pass. Whoever starts the pass passes it in."""

    device: str = "auto"
    """A torch device, or `auto` for a GPU if the process that runs the network sees one."""
    number_type: NumberType | None = None
    """By default, the one that the model is stored with."""
    batch_seconds: float | None = None
    """A batch is closed once it has this much audio. By default, each kind of pass has its own size."""

    @property
    def torch_device(self) -> torch.device:
        import torch

        if self.device != "auto":
            return torch.device(self.device)
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")


EXACT = Runtime("cpu", "float32")
"""For a network that is loaded to be inspected or changed."""
