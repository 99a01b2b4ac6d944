from pathlib import Path

import pytest
import yaml

from shard_tools.errors import InputError
from sstream.recipe.changes import Changes, flatten, parse_assignments
from sstream.recipe.config.config import Config
from sstream.recipe.training import default_epochs

ENCODER = {"features.kind": "encoder", "features.encoder": "hf:some/model", "features.transform": "none"}


def config_for(values, words):
    changes = Changes(values)
    return changes.announce(*changes.choose_criterion(words))


@pytest.mark.parametrize(
    ("values", "words", "said"),
    [
        ({}, 5000, "by LF-MMI, because there are 5,000 transcribed words"),
        ({"sequence.epochs": 3}, 5000, "by cross-entropy, because sequence.epochs is set"),
        ({"sequence.criterion": "smbr"}, 5000, "no effect with LF-MMI, so they are ignored: sequence.criterion"),
        ({"search.acoustic_scale": 0.2}, 5000, "no effect with LF-MMI, so they are ignored: search.acoustic_scale"),
        ({"lfmmi.leak": 0.2}, 50, "no effect with cross-entropy, so they are ignored: lfmmi.leak"),
    ],
)
def test_the_family_is_named_with_its_reason_and_with_what_it_ignores(capsys, values, words, said):
    config_for(values, words)
    assert said in (printed := capsys.readouterr().err)
    assert ("no effect" in printed) == ("no effect" in said)


def test_unnamed_settings_keep_the_defaults_of_their_stage(tmp_path):
    (tmp_path / "c.yaml").write_text("train:\n  retune:\n\tepochs:\xa05\nsearch.beam: 9\ngmm:\n")
    config = Changes.read(
        tmp_path / "c.yaml", parse_assignments(["search.beam=11", "train.seed.learning_rate=1e-4"])
    ).config()
    assert (config.train.retune.epochs, config.search.beam, config.train.seed.learning_rate) == (5, 11, 1e-4)
    assert config.train.retune.learning_rate == Config().train.retune.learning_rate != Config().train.seed.learning_rate


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("search:\n  baem: 3\n", "no setting 'search.baem'. Did you mean 'search.beam'"),
        ("search:\n  beam: -3\n", "search.beam cannot be -3"),
        ("seed: 1\n\nsearch: beam: 3\n", "line 3: not valid YAML"),
        ("just words\n", "holds no settings"),
        ("search:\n  beam: 9\n\nseed: 1\nsearch:\n  lattice_beam: 4\n", "line 5: 'search' is already on line 1"),
        ("search:\n  beam: 9\nsearch.beam: 8\n", "line 3: 'search.beam' is already on line 2"),
        ("search: &again\n  beam: *again\n", "contains itself"),
    ],
)
def test_faults_name_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        Changes.read(tmp_path / "c.yaml", None).config()


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "conf").glob("*.yaml")), ids=lambda p: p.name)
def test_named_recipes_hold_only_what_differs(path):
    Changes.read(path, None).config()
    given = dict(flatten(yaml.safe_load(path.read_text())))
    for key in given:
        rest = {other: value for other, value in given.items() if other != key}
        assert any(config_for(rest, words) != config_for(given, words) for words in (0, 10**6)), key


@pytest.mark.parametrize(
    ("words", "changes", "criterion"),
    [
        (2999, {}, "frame"),
        (3000, {}, "lfmmi"),
        (10, {"criterion.kind": "lfmmi"}, "lfmmi"),
        (9000, {"criterion.kind": "state"}, "state"),
        (9000, {"selection.soft_targets": True}, "frame"),
        (9000, {"train.seed.schedule": "halving"}, "frame"),
        (9000, {"sequence.criterion": "mpe"}, "frame"),
        (9000, {"sequence.criterion": "none"}, "lfmmi"),
    ],
)
def test_the_criterion_follows_the_data_and_brings_its_defaults(words, changes, criterion):
    config = config_for(changes | {"search.beam": 9}, words)
    assert (config.criterion.kind, config.search.beam) == (criterion, 9)
    assert (config.network.kind, config.retune) == (("tdnnf", False) if criterion == "lfmmi" else ("tdnn", True))


@pytest.mark.parametrize(("hours", "epochs"), [(0.01, 30), (1, 16), (8.5, 3), (10_000, 2)])
def test_the_lfmmi_student_gets_enough_updates_from_little_speech(hours, epochs):
    assert default_epochs(hours, 2, Changes({}).config("lfmmi").train.initial) == epochs


def test_a_selection_of_the_user_replaces_that_of_lfmmi_whole():
    assert Changes({}).config("lfmmi").selection.unit == "frame"
    own = {"selection.confidence": "word"}
    assert Changes(own).config("lfmmi").selection == Changes(own).config("frame").selection


@pytest.mark.parametrize(
    ("values", "pitch"),
    [
        ({}, True),
        ({"features.kind": "plp"}, False),
        (ENCODER, True),
        (ENCODER | {"features.pitch": False}, False),
    ],
)
def test_without_a_lexicon_the_default_features_and_an_encoders_get_pitch(values, pitch):
    assert Changes(values).for_letters().config().features.pitch == pitch
