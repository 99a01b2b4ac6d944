from pathlib import Path

import pytest
import yaml

from shard_tools.errors import InputError
from sstream.recipe.config import Config, flatten, load_config, parse_assignments


def test_unnamed_settings_keep_the_defaults_of_their_stage(tmp_path):
    (tmp_path / "c.yaml").write_text("train:\n  retune:\n\tepochs:\xa05\nsearch.beam: 9\ngmm:\n")
    config = load_config(tmp_path / "c.yaml", parse_assignments(["search.beam=11", "train.seed.learning_rate=1e-4"]))
    assert (config.train.retune.epochs, config.search.beam, config.train.seed.learning_rate) == (5, 11, 1e-4)
    assert config.train.retune.learning_rate == Config().train.retune.learning_rate != Config().train.seed.learning_rate


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("search:\n  baem: 3\n", "no setting 'search.baem'. Did you mean 'search.beam'"),
        ("search:\n  beam: -3\n", "search.beam cannot be -3"),
        ("seed: 1\n\nsearch: beam: 3\n", "line 3: not valid YAML"),
        ("just words\n", "holds no settings"),
    ],
)
def test_faults_name_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        load_config(tmp_path / "c.yaml")


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "conf").glob("*.yaml")), ids=lambda p: p.name)
def test_named_recipes_hold_only_what_differs(path):
    defaults = dict(flatten(Config().model_dump()))
    assert load_config(path) != Config()
    assert [key for key, value in flatten(yaml.safe_load(path.read_text())) if defaults[key] == value] == []
