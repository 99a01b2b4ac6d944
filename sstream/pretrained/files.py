"""Find a pretrained model's files, on the Hugging Face hub or in a folder, and check them before any work."""

from __future__ import annotations

import importlib.util
import math
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy, stored_file
from shard_tools.manifest import fingerprint, read_json
from shard_tools.storage import LocalPath, Place, locate
from sstream.models.model import FORMAT, Model, PartFile, Pretrained
from sstream.pretrained import peft_adapter
from sstream.pretrained.architectures import ARCHITECTURES
from sstream.pretrained.hub import PREFIX as PREFIX
from sstream.pretrained.hub import download
from sstream.pretrained.languages import match_language
from sstream.pretrained.refusals import check_layout, check_tokenizer, choose_recogniser
from sstream.pretrained.tokenizer import PHONEME_TOKENIZER
from sstream.progress import some

ENCODER_FRAME_SECONDS = 0.02
_ENGLISH_VOCABULARY = 51864

SAFELY = {"trust_remote_code": False, "local_files_only": True}
_LIBRARIES = "transformers", "ctranslate2", "silero_vad", "peft"
# No file that holds code or a pickle is ever fetched or copied.
_PATTERNS = "*config.json", "*tokens*.json", "vocab.*", "tokenizer.json", "tokenizer.model", "merges.txt", "README.md"
_WEIGHTS = "model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json"
_LANGUAGE_ADAPTER = "adapter.{}.safetensors"


def is_pretrained(place: Place) -> bool:
    """Tell whether `place` is `hf:NAME`, or a folder with another toolkit's model that is not one of sstream's."""
    if str(place).startswith(PREFIX):
        return True
    folder, signs = locate(place), ("config.json", "model.safetensors", "model.bin", peft_adapter.CONFIG)
    is_local = isinstance(folder, LocalPath)
    return is_local and any((folder / name).exists() for name in signs) and not (folder / FORMAT.file).exists()


def open_model(place: Place, language: str | None = None) -> Model:
    """Open one of sstream's models, a model on the hub, or a transformers folder. `language` is the one to expect."""
    model = _open_recogniser(place)
    if model.pretrained is None:
        if language is not None:
            raise InputError(f"--language is for pretrained models. {place} knows only the language it was trained on")
        return model
    code = _choose_language(model, language)
    if adapter_languages(model):
        model = _with_language_adapter(model, str(code), place)
    return replace(model, pretrained=_origin(model).changed(language=code))


def open_encoder(place: Place) -> Model:
    """Open a pretrained model for the sake of its encoder. It needs no CTC head, and its language does not matter."""
    model = _open_files(str(place))
    config, kinds = read_config(model, "config.json"), [kind for kind, each in ARCHITECTURES.items() if each.is_encoder]
    if (kind := config.get("model_type")) not in kinds:
        raise InputError(f"{place} is a model of the type {kind}. An encoder must be one of: {', '.join(kinds)}")
    extractor = read_config(model, "processor_config.json").get("feature_extractor")
    rate = (extractor or read_config(model, "preprocessor_config.json")).get("sampling_rate", 16000)
    if "conv_stride" in config and (seconds := math.prod(config["conv_stride"]) / rate) != ENCODER_FRAME_SECONDS:
        raise InputError(f"{place} has frames of {1000 * seconds:g} ms, and an encoder must have frames of 20 ms")
    return model


def open_student(place: Place, language: str | None) -> Model:
    """Open a pretrained model to fine-tune. A CTC model can be taught any language, and Whisper those that it has."""
    model = _open_recogniser(place)
    if model.pretrained is None:
        raise InputError(f"{place} is not a pretrained model. `sstream train --retune` trains our own models further")
    if model.recogniser == "whisper":
        return open_model(place, language)
    if (kind := read_config(model, "config.json").get("model_type")) not in ARCHITECTURES:
        reason = f"its type is {kind}, which is not one of {', '.join(ARCHITECTURES)}"
    elif adapter_languages(model):
        reason = "it has an adapter for each language"
    elif read_config(model, "tokenizer_config.json").get("tokenizer_class") == PHONEME_TOKENIZER:
        reason = "it writes phonemes, and fine-tuning learns from words"
    else:
        return replace(model, pretrained=model.pretrained.changed(language=language))
    raise InputError(f"{place} cannot be fine-tuned, since {reason}. It can teach another model, as a --teacher")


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
            source = local_copy(*model.files[name])
            try:
                Path(folder, name).symlink_to(source)
            except OSError:  # Windows lets few users make symbolic links.
                shutil.copyfile(source, Path(folder, name))
        yield folder


@contextmanager
def loading(model: Model) -> Iterator[str]:
    """Give the folder to load a model from, and turn whatever goes wrong in loading it into an `InputError`."""
    with local_folder(model) as folder:
        try:
            yield folder
        except InputError:
            raise
        except Exception as error:  # The libraries raise errors of many kinds for files that they cannot use.
            name = _origin(model).name
            cause = str(error).replace(folder, name).strip().partition("\n")[0]
            if "trust_remote_code" in str(error):
                cause = "it comes with code of its own, and a model's own code is never run"
            raise InputError(f"{name} cannot be loaded: {cause}") from None


def check_weights(model: Model, report: dict[str, Any]) -> None:
    """Refuse a model whose files lack weights, apart from the mask's embedding, which only training needs."""
    if missing := sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key):
        lacks = "has no trained CTC head" if all("_head." in key for key in missing) else "lacks weights"
        raise InputError(f"{_origin(model).name} {lacks}: {some(missing)}")


def _origin(model: Model) -> Pretrained:
    assert model.pretrained is not None
    return model.pretrained


def _open_recogniser(place: Place) -> Model:
    if is_pretrained(place):
        model = _open_files(str(place))
        model = replace(model, recogniser=choose_recogniser(_origin(model).name, read_config(model, "config.json")))
    elif (model := Model.open(place)).pretrained is None:
        return model
    elif (locate(place) / peft_adapter.CONFIG).exists():
        raise InputError(
            f"{place} has a PEFT adapter that was not imported with it. Copy the folder without its {FORMAT.file}, "
            "and import the copy with `sstream import hf`"
        )
    require_libraries()
    check_tokenizer(_origin(model).name, model.files, model.recogniser == "whisper")
    return model


def _open_files(place: str) -> Model:
    require_libraries()
    name, revision = split_name(place)
    patterns = [*_PATTERNS, *_WEIGHTS, peft_adapter.WEIGHTS]
    folder = download(name, revision, patterns) if name.startswith(PREFIX) else Path(name)
    check_layout(name, folder)
    origin = Pretrained(name=name, revision=folder.name if name.startswith(PREFIX) else None)
    model = Model(files=_files_in(folder, patterns), pretrained=origin)
    if read_config(model, "config.json").get("adapter_attn_dim") and not adapter_languages(model):
        model = _with_more_files(model, _LANGUAGE_ADAPTER.format("*"))  # Only their names tell its languages.
    return _with_peft_adapter_merged(model, folder) if peft_adapter.CONFIG in model.files else model


def _files_in(folder: Path, patterns: Sequence[str]) -> dict[str, PartFile]:
    paths = [path for path in sorted(folder.iterdir()) if any(fnmatch(path.name, each) for each in patterns)]
    return {path.name: PartFile(LocalPath(folder), stored_file(path)) for path in paths}


def _with_more_files(model: Model, pattern: str) -> Model:
    """Add files from the folder or the revision that the model came from."""
    name, revision = _origin(model).name, _origin(model).revision
    folder = download(name, revision, [pattern]) if name.startswith(PREFIX) else Path(name)
    return replace(model, files=model.files | _files_in(folder, [pattern]))


def _with_peft_adapter_merged(model: Model, folder: Path) -> Model:
    """Merge the adapter once for each machine, so that every later step sees an ordinary model."""
    if adapter_languages(model):
        raise InputError(f"{_origin(model).name} has both a PEFT adapter and language adapters: remove one kind")
    own = {name: file for name, file in model.files.items() if name not in (peft_adapter.CONFIG, peft_adapter.WEIGHTS)}
    merged = cache_folder() / "merged" / fingerprint({name: file.sha256 for name, (_, file) in model.files.items()})
    with FileLock(merged.with_suffix(".lock")):
        if not merged.exists():
            with loading(replace(model, files=own)) as base:
                peft_adapter.merge_adapter(base, folder, merged)
    kept = {name: file for name, file in own.items() if ".safetensors" not in name}
    return replace(model, files=kept | _files_in(merged, _WEIGHTS))


def _choose_language(model: Model, language: str | None) -> str | None:
    """Return the code of the language to decode, or None if the model may detect it or names none."""
    name, known, language = _origin(model).name, _languages(model), language or _origin(model).language
    if language is not None:
        return match_language(name, language, known) if known else language
    if len(adapter_languages(model)) > 1:
        raise InputError(f"{name} needs --language: one of {some(known, 20)}")
    return known[0] if len(known) == 1 else None


def _with_language_adapter(model: Model, code: str, place: Place) -> Model:
    """Add the adapter for a language. The model's own weights serve only the language that it was saved with."""
    name, imported_for, file = _origin(model).name, _origin(model).language, _LANGUAGE_ADAPTER.format(code)
    is_in_weights = code == read_config(model, "tokenizer_config.json").get("target_lang")
    if is_pretrained(place):
        model = _with_more_files(model, file)
        if file not in model.files and not is_in_weights and len(adapter_languages(model)) > 1:
            raise InputError(
                f"{name} lacks {file}, which it needs for that language. Fetch the file, or if you have only a .bin "
                "file that you trust, write its tensors again with safetensors"
            )
    elif code != imported_for or not (file in model.files or is_in_weights or len(adapter_languages(model)) == 1):
        raise InputError(
            f"{place} was made without the adapter for the language {code}. "
            f"Make another folder with `sstream import hf {name} OUT --language {code}`"
        )
    return model


def _languages(model: Model) -> list[str]:
    """List the languages of a Whisper or MMS model, or else those that the model card names."""
    if model.recogniser == "whisper":
        return [token.strip("<|>") for token in whisper_languages(model)] or ["en"]
    if languages := adapter_languages(model):
        return languages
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


def adapter_languages(model: Model) -> list[str]:
    """List the languages of a model that has an adapter for each, as MMS has. Most also have a vocabulary for each."""
    if not read_config(model, "config.json").get("adapter_attn_dim"):
        return []
    with_vocabulary = [code for code, entry in read_config(model, "vocab.json").items() if isinstance(entry, dict)]
    with_file = [name.split(".")[1] for name in model.files if fnmatch(name, _LANGUAGE_ADAPTER.format("*"))]
    return sorted(with_vocabulary or with_file)
