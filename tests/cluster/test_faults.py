"""Real Ray, embedded, with actors and drivers that die."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sstream
from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from sstream.models.folder import read_model
from tests.support import faults, tones
from tests.support.s3 import wait_until

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch, sstream.Cluster(workers=2) as cluster:
        patch.setenv("PYTHONPATH", str(ROOT))
        yield cluster


@pytest.fixture
def undisturbed(tone_model, tone_corpus, cluster):
    return faults.layer_files(sstream.decode(tone_model, tone_corpus, layer="calm", cluster=cluster).location.path)


def test_actors_that_die_mid_shard_or_before_committing(
    tone_model, tone_corpus, cluster, undisturbed, tmp_path, monkeypatch
):
    faults.inject(monkeypatch.setattr, tmp_path / "log", {"test002": "once", "test005": "before commit"})
    layer = sstream.decode(tone_model, tone_corpus, layer="rough", cluster=cluster)
    assert faults.layer_files(layer.location.path) == undisturbed
    assert faults.attempts(tmp_path / "log") == ["000000", "000000", "000001", "000001", "000002"]


def test_embedded_workers_keep_their_kernels_in_the_drivers_cache(undisturbed):
    import ray

    assert ray.get(ray.remote(num_cpus=0)(lambda: cache_folder()).remote()) == cache_folder()


def test_an_utterance_that_always_kills_is_isolated(tone_model, tone_corpus, cluster, tmp_path, monkeypatch):
    calm = list(
        sstream.decode(tone_model, tone_corpus, layer="calm", cluster=cluster).rows("id", "status", "alignment")
    )
    faults.inject(monkeypatch.setattr, tmp_path / "log", {"test006": "always"})
    layer = sstream.decode(tone_model, tone_corpus, layer="rough", cluster=cluster)
    calm[6] = {"id": "test006", "status": "crashed", "alignment": None}
    assert list(layer.rows("id", "status", "alignment")) == calm
    assert sstream.score(tone_corpus, layer="rough").deletions > 0


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_killed_driver_leaves_no_actor_and_its_rerun_does_only_the_rest(
    tone_model, tone_corpus, cluster, undisturbed, tmp_path, monkeypatch, how
):
    log, folder = tmp_path / "log", tmp_path / "rough"
    last = min(tone_corpus.shards, key=lambda shard: shard.seconds)
    stuck = tone_corpus.utterances(last)[1].id
    script = (
        "import pathlib, signal; from tests.support import faults; from sstream.cli.main import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"faults.inject(setattr, pathlib.Path({str(log)!r}), {{{stuck!r}: 'hang'}}); main()"
    )
    command = [
        sys.executable,
        "-c",
        script,
        "decode",
        tone_model,
        str(tone_corpus.location),
        "--layer",
        folder,
        "--workers=1",
    ]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as driver:
        try:
            wait_until(lambda: (log / f"struck-{stuck}").exists() and (log / f"struck-{stuck}").read_text(), 120)
        finally:
            driver.send_signal(how)
        assert "Traceback" not in driver.communicate(timeout=60)[1]
    actor = Path("/proc", (log / f"struck-{stuck}").read_text(), "cmdline")
    wait_until(lambda: not (actor.exists() and actor.read_bytes()))

    faults.inject(monkeypatch.setattr, log, {})
    sstream.decode(tone_model, tone_corpus, layer=folder, cluster=cluster)
    assert faults.layer_files(folder) == undisturbed
    assert faults.attempts(log) == sorted(["000000", "000001", "000002", last.name])


def test_noise_and_cut_words_are_recorded_and_stop_nothing(tone_data, tone_model, cluster, tmp_path):
    rng = np.random.default_rng(0)
    word = tones.say(["deaf"], rng)
    utterances = tones.make_utterances("u", 6, rng) | {
        "noise": ("noisy", None, 0.1 * rng.standard_normal(20 * tones.RATE)),
        "cut": ("u-s0", None, word[: np.argmax(word > 0.1) + 1200]),
    }
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", utterances), tmp_path / "corpus")
    wide = sstream.decode(tone_model, corpus, layer="wide", beam=25, lattice_beam=20, cluster=cluster)
    beams = {row["id"]: row["lattice_beam"] for row in wide.rows("id", "lattice_beam")}
    assert beams["noise"] < beams["cut"] == 20
    narrow = sstream.decode(tone_model, corpus, layer="narrow", beam=2, max_active=3, cluster=cluster)
    assert {row["id"]: row["status"] for row in narrow.rows("id", "status")}["cut"] == "no_final_state"

    (tmp_path / "text").write_text("ab cad\n")
    sstream.train_lm(tmp_path / "text", tmp_path / "lm")
    rescored = sstream.rescore(tone_model, corpus, layer="narrow", lm=tmp_path / "lm", out_layer="r", cluster=cluster)
    assert list(rescored.rows("status")) == list(narrow.rows("status"))


def test_a_damaged_shard_ends_the_job_with_its_name(tone_model, tone_corpus, cluster):
    (tone_corpus.location / "shards/000001.tar").write(b"")
    with pytest.raises(InputError, match=r"^\S+000001.tar is damaged"):
        sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=cluster)


def test_actors_map_one_graph_file(tone_model, tone_corpus, cluster, undisturbed):
    graph = os.path.realpath(tone_model / "graph.safetensors")
    assert not read_model(tone_model).graph.arcs.flags.owndata
    actors = [path.parent for path in Path("/proc").glob("*/maps") if _maps(path, graph)]
    assert {actor.name for actor in actors} - {str(os.getpid())}


def _maps(path, file):
    try:
        return any(line.endswith(file) and " r--s " in line for line in path.read_text().splitlines())
    except OSError:
        return False


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_an_embedded_run_opens_no_socket_beyond_loopback(tone_model, tone_corpus, tmp_path, namespaces):
    # The namespace has an address and a route of its own that lead nowhere, so that Ray could be tempted.
    setup = "ip link set lo up; ip link add out type veth peer name void; ip addr add 10.99.0.1/24 dev out;"
    setup += 'ip link set out up; ip link set void up; ip route add default via 10.99.0.2; exec "$@"'
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=connect,bind,sendto,sendmsg,sendmmsg",
        "-o",
        tmp_path / "trace",
    ]
    decode = [
        sys.executable,
        "-m",
        "sstream",
        "decode",
        tone_model,
        str(tone_corpus.location),
        "--layer=d",
        "--workers=1",
    ]
    subprocess.run(
        [*namespaces, "sh", "-ec", setup, "sh", *trace, *decode], check=True, capture_output=True, timeout=240
    )
    addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text()))
    assert addresses & {"127.0.0.1", "::ffff:127.0.0.1"}
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
