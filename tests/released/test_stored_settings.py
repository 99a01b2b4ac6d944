"""A model holds all its settings, and those that an old one lacks keep the values of its time."""

import json
from pathlib import Path

import pytest

from sstream.features.settings import FeatureSettings
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_model
from sstream.models.pretrained import Origin
from sstream.search.settings import SearchSettings

MODELS = sorted(path.parent for path in Path(__file__).parent.glob("*/models/*/model.json"))
GROUPS = {"features": FeatureSettings, "search": SearchSettings, "text": TextSettings, "pretrained": Origin}


def stored_groups(folder):
    manifest = json.loads((folder / "model.json").read_text())
    unused = "features" if "pretrained" in manifest else "pretrained"
    return {name: manifest[name] for name in GROUPS.keys() & manifest.keys() - {unused}}


@pytest.mark.parametrize("folder", MODELS, ids=lambda folder: f"{folder.parts[-3]}-{folder.name}")
def test_no_default_of_today_reaches_a_stored_model(folder, tmp_path):
    for name, stored in stored_groups(folder).items():
        assert (stored.keys() - {"float32"}) | GROUPS[name].when_omitted.keys() == GROUPS[name].model_fields.keys(), (
            name
        )
    model = read_model(folder)
    saved = model.save(tmp_path)
    for name, stored in stored_groups(tmp_path).items():
        # An old release refuses a key that it does not know, so version 3's is left out of the earlier versions.
        assert stored.keys() == GROUPS[name].model_fields.keys() - {"normalize_over"}, name
    assert read_model(tmp_path).fingerprint == saved.fingerprint == model.fingerprint


def test_a_changed_default_leaves_an_old_model_as_it_was():
    class Later(FeatureSettings):
        encoder: str | None = "hf:a/new-default"

    stored = stored_groups(Path(__file__).parent / "496d904/models/frame")["features"]
    assert "encoder" not in stored and Later.from_stored(stored, "model.json").encoder is None
