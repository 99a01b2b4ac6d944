"""Read a pretrained model's configuration, and hand its files to transformers safely."""

import importlib.util
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy
from shard_tools.manifest import read_json
from shard_tools.storage import LocalPath
from sstream.models.pretrained import PretrainedModel
from sstream.progress import some

SAFELY = {"trust_remote_code": False, "local_files_only": True}
_LIBRARIES = "transformers", "silero_vad", "peft"


def has_libraries() -> bool:
    return all(map(importlib.util.find_spec, _LIBRARIES))


def require_libraries() -> None:
    if not has_libraries():
        raise InputError("pretrained models need more libraries: install sstream with the extra `pretrained` or `all`")


def read_config(model: PretrainedModel, name: str) -> dict[str, Any]:
    """Read one of the model's JSON files. A missing file gives an empty dictionary."""
    return read_json(LocalPath(local_copy(*model.files[name]))) if name in model.files else {}


def sample_rate_of(model: PretrainedModel) -> int:
    extractor = read_config(model, "processor_config.json").get("feature_extractor")
    return int((extractor or read_config(model, "preprocessor_config.json")).get("sampling_rate", 16000))


def card_header(model: PretrainedModel) -> dict[str, Any]:
    """Return the YAML at the top of the model card. It is empty if there is none, or if it is not valid."""
    card = local_copy(*model.files["README.md"]).read_text("utf-8", "replace") if "README.md" in model.files else ""
    return split_card(card)[0]


def split_card(card: str) -> tuple[dict[str, Any], str]:
    """Return a model card's YAML and the text below it."""
    if header := re.match(r"---\n(.*?)\n---", card, re.DOTALL):
        with suppress(yaml.YAMLError, TypeError, ValueError):  # BaseLoader keeps `no`, for Norwegian, a string.
            return dict(yaml.load(header[1], yaml.BaseLoader)), card[header.end() :]
    return {}, card


@contextmanager
def quietly() -> Iterator[None]:
    """Keep transformers from printing warnings and progress bars."""
    from transformers.utils import logging

    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


@contextmanager
def local_folder(model: PretrainedModel) -> Iterator[str]:
    """Give transformers a folder that holds the model's checked files and nothing else."""
    with quietly(), tempfile.TemporaryDirectory(prefix="sstream-model-") as folder:
        for name in [name for name in model.files if "." in name]:
            source = local_copy(*model.files[name])
            try:
                Path(folder, name).symlink_to(source)
            except OSError:  # Windows lets few users make symbolic links.
                shutil.copyfile(source, Path(folder, name))
        yield folder


@contextmanager
def loading(model: PretrainedModel) -> Iterator[str]:
    """Give the folder to load a model from, and turn whatever goes wrong in loading it into an `InputError`."""
    with local_folder(model) as folder:
        try:
            yield folder
        except InputError:
            raise
        except Exception as error:  # The libraries raise errors of many kinds for files that they cannot use.
            name = model.origin.name
            cause = str(error).replace(folder, name).strip().partition("\n")[0]
            if "trust_remote_code" in str(error):
                cause = "it comes with code of its own, and a model's own code is never run"
            raise InputError(f"{name} cannot be loaded: {cause}") from None


def load_weights(model: PretrainedModel, network_class: Any, untrained: str | None = None, **settings: Any) -> Any:
    """Load a network in float32 on the CPU, and refuse files that lack any weights but those of the module `untrained`.

    `settings` take the place of those in its configuration.
    """
    # Left to itself, transformers would fetch the code of GPU kernels from the hub.
    options = {"use_safetensors": True, "use_kernels": False, "dtype": "float32", "output_loading_info": True}
    with loading(model) as folder:
        network, report = network_class.from_pretrained(folder, **options, **SAFELY, **settings)
    missing = [name for name in report["missing_keys"] if not name.startswith(f"{untrained}.")]
    check_weights(model, {"missing_keys": missing})
    for name in missing:  # The mask's embedding, which would be saved as it lies in memory.
        network.get_parameter(name).data.fill_(0.5)
    return network


def check_weights(model: PretrainedModel, report: dict[str, Any]) -> None:
    """Refuse a model whose files lack weights, apart from the mask's embedding, which only training needs."""
    if missing := sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key):
        lacks = "has no trained CTC head" if all("_head." in key for key in missing) else "lacks weights"
        raise InputError(f"{model.origin.name} {lacks}: {some(missing)}")
