"""Find a pretrained model's files, on the Hugging Face hub or in a folder, and check them before any work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path

from filelock import FileLock

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from shard_tools.local_copy import stored_file
from shard_tools.manifest import fingerprint
from shard_tools.storage import LocalPath, Place, locate
from sstream.features.encoder import ENCODER_FRAME_SECONDS
from sstream.models.folder import read_model
from sstream.models.hybrid import HybridModel
from sstream.models.model import FORMAT, Model, PartFile
from sstream.models.pretrained import Origin, PretrainedModel
from sstream.pretrained import peft_adapter
from sstream.pretrained.architectures import ARCHITECTURES, architecture_of
from sstream.pretrained.architectures.architecture import LANGUAGE_ADAPTER, adapter_languages
from sstream.pretrained.hub import PREFIX as PREFIX
from sstream.pretrained.hub import download
from sstream.pretrained.languages import has_language, match_language
from sstream.pretrained.loading import card_header, loading, read_config, require_libraries, sample_rate_of
from sstream.pretrained.refusals import check_head, check_layout, check_tokenizer
from sstream.pretrained.tokenizer import PHONEME_TOKENIZER
from sstream.progress import some

# No file that holds code or a pickle is ever fetched or copied.
_PATTERNS = "*config.json", "*tokens*.json", "vocab.*", "tokenizer.json", "tokenizer.model", "merges.txt", "README.md"
ENCODER_ONLY = "encoder"
"""The `recogniser` of a student that has no output layer yet."""
_WEIGHTS = "model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json"


def is_pretrained(place: Place) -> bool:
    """Tell whether `place` is `hf:NAME`, or a folder with another toolkit's model that is not one of sstream's."""
    if str(place).startswith(PREFIX):
        return True
    folder, signs = locate(place), ("config.json", "model.safetensors", "model.bin", peft_adapter.CONFIG)
    is_local = isinstance(folder, LocalPath)
    return is_local and any((folder / name).exists() for name in signs) and not (folder / FORMAT.file).exists()


def open_model(place: Place, language: str | None = None) -> Model:
    """Open one of sstream's models, a model on the hub, or a transformers folder. `language` is the one to expect."""
    if isinstance(model := open_in_any_language(place, language), HybridModel) and language is not None:
        raise InputError(f"--language is for pretrained models. {place} knows only the language it was trained on")
    return model


def open_in_any_language(place: Place, language: str | None) -> Model:
    """Open a model as `open_model` does. A model that was trained from scratch ignores `language`."""
    model = _open_recogniser(place)
    return _set_to_language(model, language, place) if isinstance(model, PretrainedModel) else model


def open_files(place: Place) -> Model:
    """Open any model for the sake of its files alone. It need not recognise words."""
    return _open_files(str(place)) if is_pretrained(place) else read_model(place)


def open_encoder(place: Place) -> PretrainedModel:
    """Open a pretrained model for the sake of its encoder. It needs no CTC head, and its language does not matter."""
    model = _open_files(str(place))
    config, kinds = read_config(model, "config.json"), [kind for kind, each in ARCHITECTURES.items() if each.is_encoder]
    if (kind := config.get("model_type")) not in kinds:
        raise InputError(f"{place} is a model of the type {kind}. An encoder must be one of: {', '.join(kinds)}")
    seconds = ARCHITECTURES[kind].encoder_frame_seconds(config, sample_rate_of(model))
    if (repeats := round(seconds / ENCODER_FRAME_SECONDS, 6)) != round(repeats):
        raise InputError(f"{place} has frames of {1000 * seconds:g} ms, and an encoder's must be a multiple of 20 ms")
    return model


def open_student(place: Place, language: str | None, for_ctc: bool = False) -> PretrainedModel:
    """Open a pretrained model to fine-tune. Whisper can be taught the languages that it has, and the others any.

    With `for_ctc`, Whisper or a transducer is opened for its encoder, which is to get a CTC layer.
    """
    model = _open_files(str(place)) if is_pretrained(place) else _open_recogniser(place)
    if not isinstance(model, PretrainedModel):
        raise InputError(f"{place} is not a pretrained model. `sstream train --retune` trains our own models further")
    architecture, config = architecture_of(model), read_config(model, "config.json")
    if not architecture.lora_targets:
        trainable = [name for name, each in ARCHITECTURES.items() if each.lora_targets and name.islower()]
        reason = f"its type is {config.get('model_type')}, which is not one of {', '.join(trainable)}"
    elif architecture.recogniser == "transducer" and not for_ctc:
        reason = "it is a transducer. With --set criterion.kind=ctc, its encoder learns under a new CTC layer"
    elif read_config(model, "tokenizer_config.json").get("tokenizer_class") == PHONEME_TOKENIZER:
        reason = "it writes phonemes, and fine-tuning learns from words"
    elif (for_ctc or architecture.recogniser == "ctc") and not writes_by_ctc(model, language):
        return replace(model.in_language(language), recogniser=ENCODER_ONLY)
    else:
        check_head(model)
        check_tokenizer(model)
        has_languages = architecture.languages(model)
        return _set_to_language(model, language, place) if has_languages else model.in_language(language)
    raise InputError(f"{place} cannot be fine-tuned, since {reason}. It can teach another model, as a --teacher")


def writes_by_ctc(model: PretrainedModel, language: str | None) -> bool:
    """Tell whether a model has a CTC layer. One with language adapters must have a layer for this language."""
    architecture, classes = architecture_of(model), read_config(model, "config.json").get("architectures") or []
    if language is not None and (known := adapter_languages(model)) and not has_language(language, known):
        return False
    return architecture.recogniser == "ctc" and architecture.recognises_words(classes)


def split_name(name: str) -> tuple[str, str | None]:
    """Split `hf:NAME@REVISION` into the name and the revision."""
    name, _, revision = name.partition("@") if name.startswith(PREFIX) else (str(locate(name)), "", "")
    return name, revision or None


def _open_recogniser(place: Place) -> Model:
    if is_pretrained(place):
        model = _open_files(str(place))
        check_head(model)
    elif (locate(place) / "models" / "seed" / FORMAT.file).exists() and not (locate(place) / FORMAT.file).exists():
        raise InputError(f"{place} is the folder of a run. Name one of its models, such as {place}/models/final")
    elif not isinstance(stored := read_model(place), PretrainedModel):
        return stored
    elif not (locate(place) / peft_adapter.CONFIG).exists():
        model = stored
    else:
        raise InputError(
            f"{place} has a PEFT adapter that was not imported with it. Copy the folder without its {FORMAT.file}, "
            "and import the copy with `sstream import hf`"
        )
    require_libraries()
    check_tokenizer(model)
    return model


def _open_files(place: str) -> PretrainedModel:
    require_libraries()
    name, revision = split_name(place)
    patterns = [*_PATTERNS, *_WEIGHTS, peft_adapter.WEIGHTS]
    folder = download(name, revision, patterns) if name.startswith(PREFIX) else Path(name)
    check_layout(name, folder)
    origin = Origin(name=name, revision=folder.name if name.startswith(PREFIX) else None)
    model = PretrainedModel(recogniser="", files=_files_in(folder, patterns), origin=origin)
    model = replace(model, recogniser=architecture_of(model).recogniser)
    if read_config(model, "config.json").get("adapter_attn_dim") and not adapter_languages(model):
        model = _with_more_files(model, LANGUAGE_ADAPTER.format("*"))  # Only their names tell its languages.
    return _with_peft_adapter_merged(model, folder) if peft_adapter.CONFIG in model.files else model


def _files_in(folder: Path, patterns: Sequence[str]) -> dict[str, PartFile]:
    paths = [path for path in sorted(folder.iterdir()) if any(fnmatch(path.name, each) for each in patterns)]
    return {path.name: PartFile(LocalPath(folder), stored_file(path)) for path in paths}


def _with_more_files(model: PretrainedModel, pattern: str) -> PretrainedModel:
    """Add files from the folder or the revision that the model came from."""
    name, revision = model.origin.name, model.origin.revision
    folder = download(name, revision, [pattern]) if name.startswith(PREFIX) else Path(name)
    return replace(model, files=model.files | _files_in(folder, [pattern]))


def _with_peft_adapter_merged(model: PretrainedModel, folder: Path) -> PretrainedModel:
    """Merge the adapter once for each machine, so that every later step sees an ordinary model."""
    if adapter_languages(model):
        raise InputError(f"{model.origin.name} has both a PEFT adapter and language adapters: remove one kind")
    own = {name: file for name, file in model.files.items() if name not in (peft_adapter.CONFIG, peft_adapter.WEIGHTS)}
    merged = cache_folder() / "merged" / fingerprint({name: file.sha256 for name, (_, file) in model.files.items()})
    with FileLock(merged.with_suffix(".lock")):
        if not merged.exists():
            with loading(replace(model, files=own)) as base:
                peft_adapter.merge_adapter(base, folder, merged)
    kept = {name: file for name, file in own.items() if ".safetensors" not in name}
    return replace(model, files=kept | _files_in(merged, _WEIGHTS))


def _set_to_language(model: PretrainedModel, language: str | None, place: Place) -> PretrainedModel:
    code = _choose_language(model, language)
    return (_with_language_adapter(model, str(code), place) if adapter_languages(model) else model).in_language(code)


def _choose_language(model: PretrainedModel, language: str | None) -> str | None:
    """Return the code of the language to decode, or None if the model may detect it or names none."""
    name, known, language = model.origin.name, _languages(model), language or model.origin.language
    if language is not None:
        return match_language(name, language, known) if known else language
    if len(adapter_languages(model)) > 1:
        raise InputError(f"{name} needs --language: one of {some(known, 20)}")
    return known[0] if len(known) == 1 else None


def _with_language_adapter(model: PretrainedModel, code: str, place: Place) -> PretrainedModel:
    """Add the adapter for a language. The model's own weights serve only the language that it was saved with."""
    name, imported_for, file = model.origin.name, model.origin.language, LANGUAGE_ADAPTER.format(code)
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


def _languages(model: PretrainedModel) -> list[str]:
    """List the languages that the model can be set to, or else those that its card names."""
    if languages := architecture_of(model).languages(model):
        return languages
    named = card_header(model).get("language", [])
    codes = [named] if isinstance(named, str) else [code for code in named if isinstance(code, str)]
    return [] if "multilingual" in codes else list(dict.fromkeys(code.partition("-")[0] for code in codes))
