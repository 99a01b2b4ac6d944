import gc
import os
import shutil
import subprocess
from itertools import islice
from pathlib import Path

import pytest

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.packing.pack import PackSettings
from shard_tools.sources import read_source
from shard_tools.sources.listing import Reading
from shard_tools.storage import locate
from tests.support import s3, tones

# Before torch is imported. The number of threads changes rounding, and so what the small models learn.
os.environ["OMP_NUM_THREADS"] = "1"
gc.set_threshold(100_000)  # Scanning torch's objects again and again is slow.

SHARED = Path(__file__).parents[2] / "shared"

# `make test-fast` runs these files, apart from their tests that need a recipe's model, a server or a namespace.
FAST = ["confidence/*", "criteria/*", "features/*", "hmm/*", "lang/*", "lattice/*", "search/*", "shard_tools/*"]
FAST += [
    "kaldi/test_files.py",
    "devices/test_[br]*",
    "stream/test_order.py",
    "released/test_s*",
    "recipe/test_config.py",
]
FAST += ["train/test_muon.py", "train/test_training.py", "test_imports.py"]
FAST += [
    f"steps/test_{name}.py" for name in ("annotate", "query", "score", "subtitles", "round_trips", "export_selected")
]
FAST += [f"pretrained/test_{name}.py" for name in ("architectures", "convolutions", "files", "int8", "tokenizers")]
SLOW_FIXTURES = {"tone_run", "proxy", "namespaces", "shared"}
# `make test-slow` runs these.
SLOW = {
    "test_a_cluster_without_a_shared_disk_finishes_when_a_node_is_killed",
    "test_train_workers_reach_the_weights_of_torchrun",
    "test_searching_holds_no_gpu_and_nodes_come_and_go[autoscaler-network1]",
    "test_a_killed_driver_leaves_no_actor_and_its_rerun_does_only_the_rest[ctrl-c]",
    "test_ray_and_loader_workers_start_with_a_long_temporary_folder",
    "test_actors_need_neither_the_folder_nor_a_shared_disk",
    "test_two_ranks_share_each_epoch[accelerate]",
    "test_two_ranks_reach_the_weights_of_one",
    "test_the_store_works_in_workers_after_the_parent_used_it[spawn]",
    "test_a_teacher_and_audio_alone_are_enough[frame]",
    "test_other_scripts_and_families_train[Hebrew-frame]",
    "test_upper_layers_learn_and_the_lower_ones_run_once[frame]",
    "test_another_language_model_and_vocabulary_keep_the_seed_network[frame]",
    "test_decode_gives_the_words_of_the_cpu_and_says_where_it_ran[cpu-2]",
    "test_searching_holds_no_gpu_and_nodes_come_and_go[gpus-network0]",
    "test_two_ranks_share_each_epoch[lightning]",
    "test_a_class_is_made_once_on_each_actor_and_dead_actors_lose_nothing",
    "test_ray_packs_the_same_shards",
    "test_each_criterion_lowers_its_loss[boosted_mmi]",
    "test_each_criterion_lowers_its_loss[mpe]",
    *(f"test_a_minute_in_one_piece[cpu-{loss}]" for loss in ("numerator", "denominator")),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in SLOW:
            item.add_marker("slow")
            if not os.environ.get("SSTREAM_SLOW_TESTS"):
                item.add_marker(pytest.mark.skip("is slow; `make test-slow` runs it"))
        elif any(item.path.match(f"tests/{each}") for each in FAST) and SLOW_FIXTURES.isdisjoint(item.fixturenames):
            item.add_marker("fast")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the speech corpora and Kaldi reference files in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return shared / "reference" / "kaldi"


@pytest.fixture(scope="session")
def real_speech(shared, tmp_path_factory):
    """Eight utterances of one LibriSpeech speaker, as pairs of a text and its samples at 16 kHz."""
    from sstream.steps.pack import pack_with_progress

    listing = read_source(shared / "data/libri/dev", Reading())
    first = {entry.id for entry in islice(listing, 8)}
    corpus = pack_with_progress(
        locate(tmp_path_factory.mktemp("libri")), listing.filter(lambda entry: entry.id in first), PackSettings()
    )
    return [
        (u.text, read_waveform(corpus.audio(shard, u), 16000))
        for shard in corpus.shards
        for u in corpus.utterances(shard)
    ]


@pytest.fixture(scope="session")
def tone_data(tmp_path_factory):
    """Kaldi directories, a lexicon and a language model for a language whose phones are tones."""
    folder = tmp_path_factory.mktemp("tones")
    tones.write_all(folder)
    return folder


@pytest.fixture(scope="session")
def tone_run(tone_data, tmp_path_factory):
    """The folder of a finished run on the tones. Tests must not change it."""
    out = tmp_path_factory.mktemp("run")
    tones.selftrain(tone_data, out, oracle_text=tone_data / "oracle.text")
    return out


@pytest.fixture(scope="session")
def tone_model(tone_run):
    return tone_run / "models" / "final"


@pytest.fixture
def tone_corpus(tone_data, tmp_path):
    return sstream.pack(tone_data / "test", tmp_path / "corpus", shard_size=4)


@pytest.fixture(scope="session")
def labelled(tone_data, tone_model, tmp_path_factory):
    """32 utterances in shards of 5, with the layers `features`, `aligned` and `decoded`. Tests must not change it."""
    corpus, here = (
        sstream.pack(tone_data / "transcribed", tmp_path_factory.mktemp("labelled"), shard_size=5),
        sstream.Cluster(0),
    )
    sstream.extract_features(corpus, layer="features", model=tone_model, cluster=here)
    sstream.align(tone_model, corpus, layer="aligned", cluster=here)
    sstream.decode(tone_model, corpus, layer="decoded", cluster=here)
    return corpus


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    """s3://bucket, served from `tmp_path/s3` through a proxy that can be told to fail."""
    with s3.serve(tmp_path / "s3") as port, s3.Proxy(port) as proxy:
        for name, value in s3.environment("127.0.0.1", proxy.server_port).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("SSTREAM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "10")
        yield proxy


@pytest.fixture(scope="session")
def namespaces():
    """The start of a command that runs in a network of its own, and whose processes all end with it."""
    command = ["unshare", "--net", "--pid", "--kill-child", "--mount-proc"]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.run([*command, "true"]).returncode:
        pytest.skip("needs the right to make network namespaces")
    return command
