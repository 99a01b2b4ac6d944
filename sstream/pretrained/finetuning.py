"""Make a transformers network trainable through LoRA (Hu and others, 2021), and store it as an ordinary model again."""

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
from sstream.models.model import Model, PartFile
from sstream.pretrained.architectures import ARCHITECTURES
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.files import SAFELY, check_weights, loading, quietly

_LAYER = re.compile(r"(\w+)\.layers\.(\d+)\.")


def with_lora(network: Any, rank: int, frozen_layers: int) -> Any:
    """Freeze the network but for low-rank updates and layer norms, in all layers above the encoder's lowest few."""
    import peft

    def is_trained(name: str) -> bool:
        layer = _LAYER.search(name)
        return layer is not None and (layer[1] == "decoder" or int(layer[2]) >= frozen_layers)

    kinds = ARCHITECTURES[network.config.model_type].lora_targets
    targets = [name for name, _ in network.named_modules() if is_trained(name) and name.endswith(kinds)]
    if not targets:
        raise InputError(f"finetune.frozen_layers is {frozen_layers}, which leaves no layer of the model to train")
    wrapped = peft.get_peft_model(network, peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=targets))
    for name, module in network.named_modules():
        if isinstance(module, torch.nn.LayerNorm) and is_trained(name):
            module.requires_grad_()
    return wrapped


def load_whisper(model: Model) -> tuple[Any, Any, Any]:
    """Return Whisper's network, feature extractor and tokeniser."""
    import transformers

    with loading(model) as folder:
        network, report = transformers.WhisperForConditionalGeneration.from_pretrained(
            folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **SAFELY
        )
        extractor = transformers.WhisperFeatureExtractor(network.config.num_mel_bins)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **SAFELY)
    check_weights(model, report)
    return network, extractor, tokenizer


def blend(folder: Location, start: Model, tuned: Model, share: float) -> None:
    """Save the model whose weights lie a `share` of the way from `start` to `tuned` (Wortsman and others, 2022)."""
    before, network = dict(_load(start).named_parameters()), _load(tuned)
    for name, parameter in network.named_parameters():
        parameter.data.lerp_(before[name].data, 1 - share)
    with_network(folder, tuned, network).save(folder)


def _load(model: Model) -> Any:
    return (load_whisper(model)[0] if model.recogniser == "whisper" else CtcModel(model.in_float32()).network).cpu()


def with_network(folder: Location, model: Model, network: Any, tokenizer: Any = None) -> Model:
    """Write a network's weights and configuration to `folder`, and return `model` with them in place of its own."""
    assert model.pretrained is not None
    with tempfile.TemporaryDirectory(prefix="sstream-model-") as scratch, quietly():
        network.cpu().save_pretrained(scratch)
        if tokenizer is not None:
            tokenizer.save_pretrained(scratch)
        # The model keeps its own settings for generation, since transformers would rewrite them.
        new = {
            path.name: path.read_bytes() for path in Path(scratch).iterdir() if path.name != "generation_config.json"
        }
    kept = {name: file for name, file in model.files.items() if ".safetensors" not in name}
    return with_files(folder, replace(model, files=kept, pretrained=model.pretrained.changed(finetuned=True)), new)


def with_files(folder: Location, model: Model, files: Mapping[str, bytes]) -> Model:
    written = {name: PartFile(folder, StoredFile.write(folder, name, data)) for name, data in files.items()}
    return replace(model, files=model.files | written)
