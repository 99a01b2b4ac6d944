"""A model is a folder that is enough to decode. This is what its two types share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast, overload

import numpy as np

from shard_tools.errors import InputError
from shard_tools.local_copy import local_copy
from shard_tools.manifest import Format, StoredFile, fingerprint
from shard_tools.storage import LocalPath, Location, Place, locate
from sstream.confidence.homophones import homophone_ids
from sstream.features.settings import FRAME_SECONDS
from sstream.hmm.stored import load_hmm, store_hmm
from sstream.hmm.symbols import Symbols
from sstream.lang.lexicon import Lexicon
from sstream.lang.normalizer import Normalizer
from sstream.lang.text_settings import TextSettings, Verbatim
from sstream.lang.unknown_words import UnknownWords
from sstream.lattice.lattice import Scales
from sstream.lattice.word_alignment import Boundaries
from sstream.models import parts
from sstream.search.settings import SearchSettings
from sstream.settings import Settings
from sstream.tensors import Tensors

# Version 2 adds pretrained models, encoders and subwords, and version 3 `unknown_words` and `normalize_over`. A model
# is written with the lowest version that holds it.
FORMAT = Format("model", 3)
_LM_HINT = "Rescoring needs the graph's language model: import it with --lm"

Value = TypeVar("Value")
AnyModel = TypeVar("AnyModel", bound="Model")


class PartFile(NamedTuple):
    folder: Location
    file: StoredFile


class NewPart(NamedTuple):
    """The content of a part that is not written yet."""

    name: str
    tensors: Tensors


@dataclass(eq=False)
class Part(Generic[Value]):
    """One file of a model. `Model.graph` names the part, and `model.graph` loads its value on first use.

    `hint` tells a user how to get a model that has the part.
    """

    name: str
    store: Callable[[Value], Tensors]
    load: Callable[[Tensors], Value]
    hint: str = ""

    def of(self, value: Value) -> NewPart:
        """Serialise `value` as this part, ready for `Model.with_parts`."""
        return NewPart(self.name, self.store(value))

    @overload
    def __get__(self, model: None, owner: type) -> Self: ...

    @overload
    def __get__(self, model: Model, owner: type) -> Value: ...

    def __get__(self, model: Model | None, owner: type) -> Self | Value:
        return self if model is None else model.load(self)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A handle on a model's folder: `model.json`, and a safetensors file for each part.

    A model is a `HybridModel` or a `PretrainedModel`, and `read_model` opens either.

    >>> model = read_model("out/models/final")
    >>> if model.has(Model.graph):
    ...     print(model.graph.words)
    """

    recogniser: str
    """The entry of `RECOGNISERS` that decodes with the model."""
    search: SearchSettings = field(default_factory=SearchSettings)
    scales: Scales = Scales()
    files: dict[str, PartFile] = field(default_factory=dict)
    text: TextSettings | None = None
    """How the text that it was trained on was normalised, if that is recorded. See `text_settings`."""
    _loaded: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    hmm = Part("hmm", store_hmm, load_hmm)
    """The phones, tree and transitions."""
    lexicon = Part("lexicon", parts.store_lexicon, parts.load_lexicon, "Import it with --lexicon")
    graph = Part("graph", parts.store_graph, parts.load_graph)
    lm = Part("lm", parts.store_ngram, parts.load_ngram, _LM_HINT)
    """The language model inside the graph, which rescoring takes out."""
    unknown_words = Part("unknown_words", UnknownWords.to_tensors, UnknownWords.from_tensors)
    """If a hybrid model has this part, its graph lets words outside the lexicon come out."""
    rescoring_lm = Part("rescoring_lm", parts.store_ngram, parts.load_ngram)
    neural_lm = Part("neural_lm", parts.store_neural_lm, parts.load_neural_lm)

    @property
    @abstractmethod
    def format_version(self) -> int:
        """The lowest version of the format that can hold the model."""

    @abstractmethod
    def own_settings(self, dump: Callable[[Settings], dict[str, Any]]) -> dict[str, Any]:
        """Return the entries of `model.json` that belong to this type of model."""

    def save(self, place: Place) -> Self:
        """Write the model to a folder, hard-linking its parts where possible, and return the saved model."""
        folder = locate(place)
        for name, (origin, file) in self.files.items():
            target = folder / _file_name(name)
            is_users = "." in name and not (origin / FORMAT.file).exists()  # Its owner may write over it.
            if origin / file.name != target and (is_users or not _link(origin / file.name, target)):
                target.write(file.read(origin))
        manifest = self._manifest(Settings.model_dump)
        (folder / FORMAT.file).write(FORMAT._replace(version=self.format_version).encode(manifest))
        return replace(self, files=files_in_manifest(folder, manifest))

    def with_parts(self, folder: Location, *new: NewPart) -> Self:
        """Write parts to `folder`, and return a model in which they are added or replaced."""
        written = {name: StoredFile.write(folder, f"{name}.safetensors", tensors.encode()) for name, tensors in new}
        return replace(self, files=self.files | {name: PartFile(folder, file) for name, file in written.items()})

    def with_parts_of(self, other: Model, renamed: Mapping[Part[Any], Part[Any]] | None = None) -> Self:
        """Add all parts of another model, or only the `renamed` ones under their new names."""
        taken = {new.name: other.files[old.name] for old, new in (renamed or {}).items() if other.has(old)}
        return replace(self, files=self.files | (taken if renamed else other.files))

    def without(self, *dropped: Part[Any]) -> Self:
        names = {part.name for part in dropped}
        return replace(self, files={name: file for name, file in self.files.items() if name not in names})

    def has(self, part: Part[Any]) -> bool:
        return part.name in self.files

    def require(self, *needed: Part[Any]) -> None:
        """Refuse a model that lacks one of these parts."""
        for part in needed:
            if not self.has(part):
                raise InputError(f"the model has no {part.name}. {self.advice_for(part)}".strip())

    def advice_for(self, part: Part[Any]) -> str:
        return part.hint

    def load(self, part: Part[Value]) -> Value:
        """Return the value of a part, which is read only once."""
        if part.name not in self._loaded:
            self._loaded[part.name] = part.load(self.tensors(part))
        return cast(Value, self._loaded[part.name])

    def tensors(self, part: Part[Any]) -> Tensors:
        self.require(part)
        return Tensors.map(local_copy(*self.files[part.name]))

    def part_hash(self, part: Part[Any]) -> str | None:
        return self.files[part.name].file.sha256[:16] if self.has(part) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the handle to another process, which memory-maps the parts itself."""
        return partial(type(self), **{each.name: getattr(self, each.name) for each in fields(self) if each.init}), ()

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._manifest(lambda settings: settings.identity()))

    @property
    def provenance(self) -> dict[str, Any]:
        """What a layer records about the model that made it."""
        return {"model": self.fingerprint, **self.text_settings.identity()}

    @property
    def frame_seconds(self) -> float:
        """The length of a frame in the model's alignments and lattices."""
        return round(FRAME_SECONDS * self.hmm.frame_subsampling, 6)

    @property
    def text_settings(self) -> TextSettings:
        """How to normalise the text that this model aligns or is scored against."""
        return self.text or TextSettings(**TextSettings.when_omitted)

    def transcript_words(self, text: str) -> list[str]:
        """Return the spoken words of a transcript. Those that the lexicon has are in the lexicon's spelling."""
        return self._normalizer(text.split())

    @cached_property
    def _normalizer(self) -> Normalizer | Verbatim:
        return self.text_settings.normalizer(self.lexicon.entries if self.has(Model.lexicon) else ())

    @cached_property
    def has_subwords(self) -> bool:
        """Whether the lexicon, the language model and the graph are over pieces of words."""
        return self.has(Model.lexicon) and Tensors.has_arrays(local_copy(*self.files[Model.lexicon.name]))

    @property
    def symbols(self) -> Symbols:
        unknown = self.unknown_words if self.has(Model.unknown_words) else None
        return Symbols(self.hmm, self.graph.words, self.has_subwords, unknown)

    @cached_property
    def boundaries(self) -> Boundaries:
        """The tables that find the graph's words or subwords in a lattice."""
        if not self.has_subwords:
            return self.hmm.boundaries
        lengths = [len(self.lexicon.entries[piece][0].phones) for piece in self.graph.words[1:]]
        return self.hmm.boundaries._replace(piece_phones=np.array([0, *lengths], np.int64))

    @cached_property
    def homophone_ids(self) -> np.ndarray:
        """Group the graph's words into homophones. Without a lexicon, no two words are known to sound the same."""
        return homophone_ids(self.graph.words, self.lexicon if self.has(Model.lexicon) else Lexicon({}))

    def _manifest(self, dump: Callable[[Settings], dict[str, Any]]) -> dict[str, Any]:
        files = {name: asdict(file) | {"name": _file_name(name)} for name, (_, file) in sorted(self.files.items())}
        manifest = {"search": dump(self.search), "scales": self.scales._asdict(), "parts": files}
        return self.own_settings(dump) | manifest | ({"text": self.text.model_dump()} if self.text else {})


def files_in_manifest(folder: Location, manifest: Mapping[str, Any]) -> dict[str, PartFile]:
    return {name: PartFile(folder, StoredFile(**entry)) for name, entry in manifest["parts"].items()}


def _file_name(part: str) -> str:
    return part if "." in part else f"{part}.safetensors"


def _link(source: Location, target: Location) -> bool:
    """Hard-link `target` to `source` if possible, and tell whether that worked.

    Links let the models of a run share their large graph. They are safe because files are replaced, never edited.
    """
    if isinstance(source, LocalPath) and isinstance(target, LocalPath):
        with suppress(OSError):
            target.path.parent.mkdir(parents=True, exist_ok=True)
            if not (target.path.exists() and target.path.samefile(source.path)):
                target.path.unlink(missing_ok=True)
                target.path.hardlink_to(source.path)
            return True
    return False
