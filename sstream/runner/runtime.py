"""Where and how a network runs."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from shard_tools.errors import InputError

if TYPE_CHECKING:
    import torch

NumberType = Literal["float32", "bfloat16", "float16", "int8"]
Precision = Literal["auto", NumberType]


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

    def check_device(self) -> None:
        """Refuse a device that this process cannot use."""
        import torch

        if self.device.startswith("cuda") and not torch.cuda.is_available():
            cause = "torch sees no GPU" if torch.version.cuda else f"torch {torch.__version__} is built without CUDA"
            raise InputError(f"the device {self.device!r} cannot be used, since {cause}. Use --device cpu or auto")
        try:
            torch.zeros(1, device=self.torch_device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"the device {self.device!r} cannot be used: {str(error).splitlines()[0][:200]}") from None

    def describe_device(self) -> str:
        import torch

        if (device := self.torch_device).type == "cuda":
            return f"the GPU {torch.cuda.get_device_name(device)}"
        return "the CPU" if device.type == "cpu" else str(device)


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether a device has native bfloat16. Elsewhere bfloat16 is emulated, and slower than float32."""
    import torch

    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    checks = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return device.type == "cpu" and any(check() for check in checks)


def mixed_precision(device: torch.device, is_wanted: bool) -> AbstractContextManager[object]:
    """Return a context that runs matrix products in bfloat16, if that is wanted and the device has it natively."""
    import torch

    return torch.autocast(device.type, torch.bfloat16) if is_wanted and has_bfloat16(device) else nullcontext()
