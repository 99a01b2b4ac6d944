import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors

import sstream
from shard_tools.errors import InputError
from sstream.models.folder import read_model

ROOT = Path(__file__).parents[2]
SETTINGS = {
    "network.module": "tests.support.own_network:Recurrent",
    "network.options.width": 24,
    "selection.top_percent": 50,
    "train.initial.epochs": 2,
    "train.initial.batch_frames": 230,
    "train.initial.batches_per_update": 2,
    "train.initial.optimizer": "sgd",  # Adam would hide a wrong scale of the gradient
    "train.initial.learning_rate": 0.2,
}


@pytest.fixture(scope="module")
def train(tone_model, labelled):
    def train(out, **changes):
        data = [(labelled, "aligned"), (labelled, "decoded")]
        sstream.train_model(
            tone_model, data, out=out, overrides=SETTINGS | changes, device="cpu", cluster=sstream.Cluster(0)
        )
        return read_model(out).weights.arrays

    return train


@pytest.fixture(scope="module")
def undisturbed(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("undisturbed"))


@pytest.fixture
def arguments(tone_model, labelled, tmp_path):
    data = [
        f"--{key}={value}"
        for layer in ("aligned", "decoded")
        for key, value in (("corpus", labelled.location), ("layer", layer))
    ]
    settings = [f"--set={key}={value}" for key, value in SETTINGS.items()]
    return ["-m", "sstream", "train", tone_model, *data, *settings, "--device=cpu", "--workers=0", f"--out={tmp_path}"]


def test_two_ranks_make_the_same_updates_as_one(undisturbed, arguments, namespaces, tmp_path):
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
    ]
    command = [*namespaces, "sh", "-ec", 'ip link set lo up; exec "$@"', "sh", *torchrun, *arguments]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stdout) == (0, f"{tmp_path}\n"), done.stderr
    found = read_model(tmp_path).weights.arrays
    for name, weights in undisturbed.items():
        np.testing.assert_allclose(found[name], weights, atol=2e-4)


def test_only_a_gradient_above_the_limit_is_scaled_down(undisturbed, train, tmp_path):
    loose, tight, still = (
        train(tmp_path / name, **{f"train.initial.{key}": value, "train.initial.weight_decay": decay})
        for name, key, value, decay in [
            ("loose", "max_gradient_norm", 1e6, 0.01),
            ("tight", "max_gradient_norm", 1e-9, 0),
            ("still", "learning_rate", 1e-9, 0),
        ]
    )
    for name, weights in undisturbed.items():
        np.testing.assert_array_equal(loose[name], weights)
        np.testing.assert_allclose(tight[name], still[name], atol=1e-4)


def test_after_a_kill_mid_epoch_training_reaches_the_same_weights(undisturbed, train, arguments, tmp_path):
    command = [sys.executable, *arguments, "--set=runtime.checkpoint_seconds=0"]
    assert subprocess.run(command, cwd=ROOT, env=os.environ | {"DIE_AT": "58"}, capture_output=True).returncode == -9
    with safetensors.safe_open(next(tmp_path.rglob("checkpoint.safetensors")), "numpy") as checkpoint:
        state = json.loads(checkpoint.metadata()["sstream"])["stream"]
    assert (state["epoch"], state["batch"] > 0) == (1, True)
    found = train(tmp_path, **{"runtime.loader_workers": 2})
    assert all(np.array_equal(found[name], weights) for name, weights in undisturbed.items())


def test_a_model_with_ones_own_network_decodes(train, labelled, tmp_path):
    train(tmp_path, **{"train.initial.epochs": 8})
    sstream.decode(tmp_path, labelled, layer=tmp_path / "decoded", cluster=sstream.Cluster(0))
    assert sstream.score(labelled, layer=tmp_path / "decoded").wer < 25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"network.module": "os:system"}, "not a subclass of torch.nn.Module"),
        ({"network.module": "nowhere:Net"}, "cannot be imported"),
        ({"network.options.depth": 3}, "unexpected keyword argument 'depth'"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(train, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path, **change)


def test_a_device_that_is_not_there_is_refused(tone_model, labelled, tmp_path):
    with pytest.raises(InputError, match="the device 'cuda:99' cannot be used"):
        sstream.train_model(tone_model, [(labelled, "aligned")], out=tmp_path, device="cuda:99")
