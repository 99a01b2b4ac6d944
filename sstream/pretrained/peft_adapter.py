"""Add a PEFT adapter, such as LoRA's, to the weights that lie beside it."""

from __future__ import annotations

import tempfile
from pathlib import Path

from sstream.progress import some

CONFIG, WEIGHTS = "adapter_config.json", "adapter_model.safetensors"


def merge_adapter(base: str, adapter: Path, target: Path) -> None:
    """Make the folder `target`, with the merged weights. It raises a ValueError if the adapter does not fit."""
    import peft
    import torch
    import transformers

    config = transformers.AutoConfig.from_pretrained(base, trust_remote_code=False)
    network, report = getattr(transformers, config.architectures[0]).from_pretrained(
        base, use_kernels=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
    )
    settings = peft.PeftConfig.from_pretrained(str(adapter))
    settings.base_model_name_or_path = None  # The weights beside it are its base, so the hub is not asked.
    wrapped = peft.PeftModel(network, settings)
    loaded = wrapped.load_adapter(str(adapter), "default", torch_device="cpu")
    if unmatched := [*loaded.missing_keys, *loaded.unexpected_keys]:
        raise ValueError(f"its PEFT adapter was made for another network: {some(unmatched)}")
    network = wrapped.merge_and_unload()
    # Weights that neither file has stay missing, for whoever loads the result to judge.
    given = {name.removeprefix("base_model.model.") for name in peft.load_peft_weights(str(adapter), "cpu")}
    weights = {name: each for name, each in network.state_dict().items() if name not in report["missing_keys"] - given}
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        network.save_pretrained(draft := Path(scratch, "merged"), state_dict=weights)
        draft.rename(target)
