"""Find a pretrained model's files, on the Hugging Face hub or in a folder, and check them before any work."""

from __future__ import annotations

import importlib.util
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import yaml
from safetensors import SafetensorError

from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy, stored_file
from shard_tools.manifest import read_json
from shard_tools.storage import LocalPath, Place, locate
from sstream.models.model import FORMAT, Model, PartFile, Pretrained
from sstream.progress import some

PREFIX = "hf:"
_ENGLISH_VOCABULARY = 51864

SAFELY = {"trust_remote_code": False, "local_files_only": True}
_ENCODERS = "whisper", "wav2vec2", "hubert", "wavlm", "data2vec-audio", "unispeech", "unispeech-sat"
_LIBRARIES = "transformers", "ctranslate2", "silero_vad"
# No file that holds code or a pickle is ever fetched or copied.
_PATTERNS = "*config.json", "*tokens*.json", "vocab.*", "tokenizer.json", "tokenizer.model", "merges.txt", "README.md"
_WEIGHTS = "model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json"


def is_pretrained(place: Place) -> bool:
    """Tell whether `place` is `hf:NAME`, or a transformers folder that is not one of sstream's models."""
    if str(place).startswith(PREFIX):
        return True
    folder = locate(place)
    return isinstance(folder, LocalPath) and (folder / "config.json").exists() and not (folder / FORMAT.file).exists()


def open_model(place: Place, language: str | None = None) -> Model:
    """Open one of sstream's models, a model on the hub, or a transformers folder. `language` is the one to expect."""
    model = _open_pretrained(str(place), language) if is_pretrained(place) else Model.open(place)
    if model.pretrained is None:
        if language is not None:
            raise InputError(f"--language is for pretrained models. {place} knows only the language it was trained on")
        return model
    require_libraries()
    return replace(model, pretrained=model.pretrained.changed(language=_check_language(model, language)))


def open_encoder(place: Place) -> Model:
    """Open a pretrained model for the sake of its encoder. It needs no CTC head, and its language does not matter."""
    model = _pretrained_files(str(place), None)
    if (kind := read_config(model, "config.json").get("model_type")) not in _ENCODERS:
        raise InputError(f"{place} is a model of the type {kind}. An encoder must be one of: {', '.join(_ENCODERS)}")
    _check_safetensors(model)
    return model


def open_student(place: Place, language: str | None) -> Model:
    """Open a pretrained model to fine-tune. A CTC model can be taught any language, and Whisper those that it has."""
    if not importlib.util.find_spec("peft"):
        raise InputError("fine-tuning needs more libraries: install sstream with the extra `pretrained` or `all`")
    model = _open_pretrained(str(place), None) if is_pretrained(place) else Model.open(place)
    if model.pretrained is None:
        raise InputError(f"{place} is not a pretrained model. `sstream train --retune` trains our own models further")
    if model.recogniser == "whisper":
        return open_model(place, language)
    if read_config(model, "config.json").get("model_type") not in _ENCODERS or _has_adapters(model):
        kinds = ", ".join(_ENCODERS)
        raise InputError(f"{place} cannot be fine-tuned. That needs a model without language adapters, of: {kinds}")
    return replace(model, pretrained=model.pretrained.changed(language=language))


def require_libraries() -> None:
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        raise InputError("pretrained models need more libraries: install sstream with the extra `pretrained` or `all`")


def split_name(name: str) -> tuple[str, str | None]:
    """Split `hf:NAME@REVISION` into the name and the revision."""
    name, _, revision = name.partition("@") if name.startswith(PREFIX) else (str(locate(name)), "", "")
    return name, revision or None


def read_config(model: Model, name: str) -> dict[str, Any]:
    """Read one of the model's JSON files. A missing file gives an empty dictionary."""
    return read_json(LocalPath(local_copy(*model.files[name]))) if name in model.files else {}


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
def local_folder(model: Model) -> Iterator[str]:
    """Give transformers a folder that holds the model's checked files and nothing else."""
    with quietly(), tempfile.TemporaryDirectory(prefix="sstream-model-") as folder:
        for name in [name for name in model.files if "." in name]:
            Path(folder, name).symlink_to(local_copy(*model.files[name]))
        yield folder


@contextmanager
def loading(model: Model) -> Iterator[str]:
    """Give the folder to load a model from, and turn whatever goes wrong in loading it into an `InputError`."""
    assert model.pretrained is not None
    with local_folder(model) as folder:
        try:
            yield folder
        except (OSError, ValueError, TypeError, RuntimeError, ImportError, SafetensorError) as error:
            name = model.pretrained.name
            cause = str(error).replace(folder, name).strip().partition("\n")[0]
            raise InputError(f"{name} cannot be loaded, and a model's own code is never run: {cause}") from None


def check_weights(model: Model, report: dict[str, Any]) -> None:
    """Refuse a model whose files lack weights, apart from the mask's embedding, which only training needs."""
    assert model.pretrained is not None
    if missing := sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key):
        lacks = "has no trained CTC head" if missing[0].startswith("lm_head") else "lacks weights"
        raise InputError(f"{model.pretrained.name} {lacks}: {some(missing)}")


def _open_pretrained(place: str, language: str | None) -> Model:
    model = _pretrained_files(place, language)
    recogniser = _choose_recogniser(split_name(place)[0], read_config(model, "config.json"))
    _check_safetensors(model)
    return replace(model, recogniser=recogniser)


def _pretrained_files(place: str, language: str | None) -> Model:
    require_libraries()
    name, revision = split_name(place)
    # MMS models have an adapter for each language.
    patterns = [*_PATTERNS, *_WEIGHTS, *([f"adapter.{language}.safetensors"] if language else [])]
    folder = _download(name, revision, patterns) if name.startswith(PREFIX) else Path(name)
    if not (folder / "config.json").is_file():
        raise InputError(f"{place} has no config.json. Expected hf:NAME, or a folder in the transformers format")
    paths = [path for path in sorted(folder.iterdir()) if any(fnmatch(path.name, each) for each in patterns)]
    files = {
        path.name: PartFile(LocalPath(folder), stored_file(path))
        for path in paths
        if path.name != "adapter_config.json"
    }
    revision = folder.name if name.startswith(PREFIX) else None
    return Model(files=files, pretrained=Pretrained(name=name, revision=revision))


def _check_safetensors(model: Model) -> None:
    assert model.pretrained is not None
    if not any(file in model.files for file in _WEIGHTS):
        raise InputError(
            f"{model.pretrained.name} has no model.safetensors. Other weight files are pickles, so they are not read. "
            "If you trust them, load the model with transformers and write it again with save_pretrained"
        )


def _download(name: str, revision: str | None, patterns: list[str]) -> Path:
    """Return the snapshot's folder in the hub's cache, which is named by its commit. The cache also serves offline."""
    from huggingface_hub import errors, snapshot_download
    from huggingface_hub.utils.tqdm import tqdm

    class LateProgressBar(tqdm):
        """It appears only after a second, so a model that is in the cache shows none."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs | {"delay": 1})

    try:
        repository = name.removeprefix(PREFIX)
        return Path(
            snapshot_download(repository, revision=revision, allow_patterns=patterns, tqdm_class=LateProgressBar)
        )
    except errors.RevisionNotFoundError:
        raise InputError(f"{name} has no revision {revision!r}") from None
    except errors.GatedRepoError:
        raise InputError(f"{name} is gated: accept its terms on its page, and set HF_TOKEN") from None
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        raise InputError(
            f"there is no model {name} on the Hugging Face hub. Expected a name such as hf:openai/whisper-base. "
            "A private model needs HF_TOKEN"
        ) from None
    except (errors.LocalEntryNotFoundError, errors.HfHubHTTPError, OSError) as error:
        raise InputError(
            f"{name} is not in the local cache, and the Hugging Face hub did not give it ({type(error).__name__}). "
            "Check the name, the network and HF_HUB_OFFLINE, or name a local folder"
        ) from None


def _choose_recogniser(name: str, config: dict[str, Any]) -> str:
    architectures, kind = config.get("architectures") or [], config.get("model_type")
    if kind == "whisper":
        return "whisper"
    if any(each.endswith("ForCTC") for each in architectures):
        return "ctc"
    raise InputError(
        f"{name} is a {', '.join(architectures) or kind or 'model of unknown kind'}, which has no CTC head and is not "
        "Whisper, so it cannot recognise words. Choose a model that was fine-tuned for speech recognition"
    )


def _check_language(model: Model, language: str | None) -> str | None:
    """Return the code of the language to decode, or None if the model may detect it or names none."""
    assert model.pretrained is not None
    known, language = _languages(model), language or model.pretrained.language
    if language is None:
        if len(known) > 1 and _has_adapters(model):
            raise InputError(f"{model.pretrained.name} needs --language: one of {some(known, 20)}")
        return known[0] if len(known) == 1 else None
    for code in language, re.split("[-_]", language)[0].lower():
        if code in known or not known:
            return code
    raise InputError(f"{model.pretrained.name} does not have the language {language!r}. It has {some(known, 120)}")


def _languages(model: Model) -> list[str]:
    """List the languages of a Whisper or MMS model, or else those that the model card names."""
    if model.recogniser == "whisper":
        return [token.strip("<|>") for token in whisper_languages(model)] or ["en"]
    if _has_adapters(model):
        return sorted(read_config(model, "vocab.json"))
    named = card_header(model).get("language", [])
    codes = [named] if isinstance(named, str) else [code for code in named if isinstance(code, str)]
    return [] if "multilingual" in codes else list(dict.fromkeys(code.partition("-")[0] for code in codes))


def card_header(model: Model) -> dict[str, Any]:
    """Return the YAML at the top of the model card. It is empty if there is none, or if it is not valid."""
    card = local_copy(*model.files["README.md"]).read_text("utf-8", "replace") if "README.md" in model.files else ""
    if header := re.match(r"---\n(.*?)\n---", card, re.DOTALL):
        with suppress(yaml.YAMLError, TypeError, ValueError):  # BaseLoader keeps `no`, for Norwegian, a string.
            return dict(yaml.load(header[1], yaml.BaseLoader))
    return {}


def whisper_languages(model: Model) -> list[str]:
    """List Whisper's language tokens, such as `<|en|>`. A model for English alone has none."""
    generation = read_config(model, "generation_config.json")
    if "lang_to_id" in generation:
        return list(generation["lang_to_id"])
    if read_config(model, "config.json").get("vocab_size") == _ENGLISH_VOCABULARY:
        return []
    added = [
        *read_config(model, "added_tokens.json"),
        *(t["content"] for t in read_config(model, "tokenizer.json").get("added_tokens", [])),
    ]
    return sorted({token for token in added if re.fullmatch(r"<\|[a-z]{2,3}\|>", token)})


def _has_adapters(model: Model) -> bool:
    return any(isinstance(entry, dict) for entry in read_config(model, "vocab.json").values())
