"""Other people's training loops give each utterance once an epoch."""

import copy
import json
import os
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest
from torch.utils.data import DataLoader

import sstream
from tests.support import loops

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_whole(epochs, corpus):
    assert [sorted(ids) for ids in epochs] == [sorted(each.id for each in corpus)] * len(epochs)


@pytest.mark.parametrize(
    ("kind", "workers"), [("loader", 0), ("loader", 2), ("torchdata", 0), ("torchdata", 2), ("stream", 0)]
)
def test_lightning_resumes_in_the_middle_of_an_epoch(labelled, tmp_path, kind, workers):
    seen = loops.with_lightning(labelled, tmp_path, kind, workers)
    assert_whole(seen, labelled)
    assert kind != "loader" or seen[0] != seen[1] != seen[2]


@pytest.mark.parametrize("kind", ["loader", "stream"])
def test_lightning_resumes_at_the_end_of_an_epoch_in_true_bfloat16(labelled, tmp_path, kind):
    steps = len(loops.make_stream(labelled))
    assert_whole(loops.with_lightning(labelled, tmp_path, kind, stop_at=steps, precision="bf16-true"), labelled)


def test_lightning_gets_all_of_epochs_that_differ_in_length(labelled, tmp_path, monkeypatch):
    monkeypatch.setattr("sstream.stream.order.WINDOW_SHARDS", 2)
    stream, lengths = loops.make_stream(labelled), set()
    for epoch in range(8):
        stream.set_epoch(epoch)
        lengths.add(len(stream))
    assert len(lengths) > 1
    assert_whole(loops.with_lightning(labelled, tmp_path), labelled)


def test_accelerate_prepares_and_resumes_a_loader(labelled, tmp_path):
    assert_whole(loops.with_accelerate(labelled, tmp_path), labelled)


@pytest.mark.parametrize("framework", ["lightning", "accelerate"])
def test_two_ranks_share_each_epoch(labelled, tmp_path, namespaces, framework):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    script = ["-m", "tests.support.loops", framework, str(labelled.location), tmp_path]
    command = [*namespaces, "sh", "-ec", 'ip link set lo up; exec "$@"', "sh", *launch, *script]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    first, second = (json.loads((tmp_path / f"seen{rank}.json").read_text()) for rank in range(2))
    assert_whole([mine + theirs for mine, theirs in zip(first, second, strict=True)], labelled)
    assert all(first) and all(second)


@pytest.mark.parametrize("taken", [0, 1, 4, 5])
def test_a_stateful_loader_with_workers_resumes_twice(labelled, taken):
    loader = loops.make_loader("torchdata", labelled, 2)
    loader.dataset.set_epoch(3)
    expected, ids = [batch.ids for batch in loader.dataset], []
    for count in taken, 3, None:
        ids += [batch.ids for batch in islice(iter(loader), count)]
        state, loader = loader.state_dict(), loops.make_loader("torchdata", labelled, 2)
        loader.load_state_dict(state)
    assert ids == expected


def test_a_deep_copy_follows_set_epoch_in_persistent_workers(labelled):
    original = loops.make_stream(labelled)
    stream = copy.deepcopy(original)
    loader = DataLoader(stream, None, num_workers=2, persistent_workers=True)
    first = [batch.ids for batch in loader]
    stream.set_epoch(1)
    assert first != [batch.ids for batch in loader] == [batch.ids for batch in stream] and original.epoch == 0


def test_a_loader_resumes_with_other_workers(labelled):
    loader = sstream.Loader(loops.make_stream(labelled), num_workers=2)
    ids = [name for batch in islice(loader, 5) for name in batch.ids]
    resumed = sstream.Loader(loops.make_stream(labelled))
    resumed.load_state_dict(json.loads(json.dumps(loader.state_dict())))
    assert_whole([ids + [name for batch in resumed for name in batch.ids]], labelled)
    assert resumed.state_dict()["epoch"] == 1
