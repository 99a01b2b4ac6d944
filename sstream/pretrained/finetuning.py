"""Make a transformers network trainable, in full or through LoRA (Hu and others, 2021), and store it again."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from shard_tools.errors import InputError
from shard_tools.manifest import StoredFile
from shard_tools.storage import Location
from sstream.models.model import PartFile
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.architectures.architecture import Architecture
from sstream.pretrained.loading import quietly

_ABOVE_THE_ENCODER = "decoder", "adapter"
_LAYER = re.compile(r"(\w+)\.layers\.(\d+)\.")


def with_lora(network: Any, architecture: Architecture, rank: int, frozen_layers: int) -> Any:
    """Freeze all but low-rank updates, layer norms and language adapters, in the layers above the lowest few."""
    import peft

    def is_trained(name: str) -> bool:
        layer = _LAYER.search(name)
        return layer is not None and (layer[1] in _ABOVE_THE_ENCODER or int(layer[2]) >= frozen_layers)

    kinds = architecture.lora_targets
    targets = [name for name, _ in network.named_modules() if is_trained(name) and name.endswith(kinds)]
    if not targets:
        raise InputError(f"finetune.frozen_layers is {frozen_layers}, which leaves no layer of the model to train")
    wrapped = peft.get_peft_model(network, peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=targets))
    for name, module in network.named_modules():
        if (isinstance(module, torch.nn.LayerNorm) or name.endswith("adapter_layer")) and is_trained(name):
            module.requires_grad_()
    return wrapped


def freeze_lower_layers(network: Any, architecture: Architecture, frozen_layers: int) -> None:
    """Leave all weights trainable but an encoder's lowest layers, what lies below them, and any that are unused."""
    for name, weights in network.named_parameters():
        layer = _LAYER.search(name)
        if layer is None:
            is_frozen = frozen_layers > 0 and "decoder" not in name and not name.startswith(architecture.head)
        else:
            is_frozen = layer[1] not in _ABOVE_THE_ENCODER and int(layer[2]) < frozen_layers
        weights.requires_grad_(not is_frozen and not any(part in name for part in architecture.never_trained))


def round_frozen_weights_once(network: torch.nn.Module) -> None:
    """Autocast rounds a frozen matrix to bfloat16 again for every batch, which takes a CPU an eighth of its time."""
    for name, module in list(network.named_modules()):
        if type(module) is torch.nn.Linear and not module.weight.requires_grad:
            network.set_submodule(name, _FrozenLinear(module))


class _FrozenLinear(torch.nn.Linear):
    """It computes in bfloat16, and keeps the exact weights beside the rounded ones, so the network saves as before."""

    def __init__(self, linear: torch.nn.Linear) -> None:
        super().__init__(linear.in_features, linear.out_features, device="meta")
        self.weight, self.bias, self._rounded = linear.weight, linear.bias, linear.weight.detach().bfloat16()

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.linear(inputs, self._rounded, self.bias)


def blend(folder: Location, start: PretrainedModel, tuned: PretrainedModel, share: float) -> None:
    """Save the model whose weights lie a `share` of the way from `start` to `tuned` (Wortsman and others, 2022)."""
    load = architecture_of(start).load
    before, network = dict(load(start).named_parameters()), load(tuned)
    for name, parameter in network.named_parameters():
        parameter.data.lerp_(before[name].data, 1 - share)
    with_network(folder, tuned, network).save(folder)


def with_network(folder: Location, model: PretrainedModel, network: Any, tokenizer: Any = None) -> PretrainedModel:
    """Write a network's weights and configuration to `folder`, and return `model` with them in place of its own."""
    with tempfile.TemporaryDirectory(prefix="sstream-model-") as scratch, quietly():
        network.cpu().save_pretrained(scratch)
        if tokenizer is not None:
            tokenizer.save_pretrained(scratch)
        # The model keeps its own settings for generation, since transformers would rewrite them.
        new = {
            path.name: path.read_bytes() for path in Path(scratch).iterdir() if path.name != "generation_config.json"
        }
    kept = {name: file for name, file in model.files.items() if ".safetensors" not in name}
    return with_files(folder, replace(model, files=kept, origin=model.origin.changed(finetuned=True)), new)


def with_files(folder: Location, model: PretrainedModel, files: Mapping[str, bytes]) -> PretrainedModel:
    written = {name: PartFile(folder, StoredFile.write(folder, name, data)) for name, data in files.items()}
    return replace(model, files=model.files | written)
