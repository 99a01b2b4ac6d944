"""Open a model's folder as the type of model that it holds."""

from typing import Any

from shard_tools.errors import InputError
from shard_tools.storage import Place, locate
from sstream.features.settings import FeatureSettings
from sstream.lang.text_settings import TextSettings
from sstream.lattice.lattice import Scales
from sstream.models.hybrid import HybridModel
from sstream.models.model import FORMAT, Model, files_in_manifest
from sstream.models.pretrained import Origin, PretrainedModel
from sstream.search.settings import SearchSettings


def read_model(place: Place) -> HybridModel | PretrainedModel:
    folder = locate(place)
    manifest = FORMAT.read(folder, "features", "search", "scales", "bfloat16", "parts")
    shared: dict[str, Any] = {
        "recogniser": manifest.get("recogniser", HybridModel.recogniser),
        "search": SearchSettings.from_stored(manifest["search"], folder),
        "scales": Scales(**manifest["scales"]),
        "files": files_in_manifest(folder, manifest),
        "text": TextSettings.from_stored(manifest["text"], folder) if "text" in manifest else None,
    }
    if "pretrained" in manifest:
        return PretrainedModel(origin=Origin.from_stored(manifest["pretrained"], folder), **shared)
    return HybridModel(FeatureSettings.from_stored(manifest["features"], folder), manifest["bfloat16"], **shared)


def read_hybrid(place: Place) -> HybridModel:
    return as_hybrid(read_model(place))


def read_pretrained(place: Place) -> PretrainedModel:
    if not isinstance(model := read_model(place), PretrainedModel):
        raise InputError(f"{place} is not a pretrained model")
    return model


def in_precision(model: Model, precision: str | None) -> Model:
    if isinstance(model, PretrainedModel):
        return model.in_precision(precision)
    if precision not in (None, "auto", "float32"):
        raise InputError(
            f"--precision {precision} is for pretrained models. One of our own has the type that dev chose"
        )
    return model


def as_hybrid(model: Model) -> HybridModel:
    """Refuse a pretrained model, for work that needs an HMM with its network."""
    if not isinstance(model, HybridModel):
        raise InputError(
            "a pretrained model decodes and teaches, but does not align or train. "
            "`sstream selftrain --finetune` trains it"
        )
    return model
