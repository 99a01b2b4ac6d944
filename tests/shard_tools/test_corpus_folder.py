"""Packing replaces no file that it did not write, and only one process at a time writes to a corpus."""

import shutil
import signal
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.packing import group as pack_group
from shard_tools.packing import lock as pack_lock
from shard_tools.storage import locate
from tests.support.corpora import contents
from tests.support.sources import wav, write

KILLED_WHILE_PACKING = """
import os, signal, sys
from shard_tools.packing import pack
from shard_tools.packing import group as pack_group
from shard_tools import sources
from shard_tools import storage
pack_group.write_shard = lambda *given: os.kill(os.getpid(), signal.SIGKILL)
pack.pack_listing(sources.read_source(sys.argv[1], sources.Reading()), storage.locate(sys.argv[2]), pack.PackSettings())
"""


@pytest.fixture
def sources(tmp_path):
    return [write(tmp_path / name, {f"{name}.wav": wav(0.25 * (n + 1))}) for n, name in enumerate("abc")]


@pytest.fixture(params=["disk", "bucket"])
def place(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path / "corpus")
    request.getfixturevalue("proxy")
    return "s3://bucket/corpus"


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(pack_lock, "RENEWAL_SECONDS", 0.1)
    monkeypatch.setattr(pack_lock, "EXPIRY_SECONDS", 1.5)


@pytest.mark.parametrize("source", ["own", "own/shards", "own/shards/000000.tar"])
@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_the_source_is_never_replaced(sources, tmp_path, source, mode):
    file = write(tmp_path, {"own/shards/000000.tar": b""}) / "own/shards/000000.tar"
    with tarfile.open(file, mode) as tar:
        tar.add(sources[0] / "a.wav", "a.wav")
    before = file.read_bytes()
    with pytest.raises(InputError, match="is an input"):
        sstream.pack(tmp_path / source, tmp_path / "own", overwrite=True)
    assert file.read_bytes() == before


@pytest.mark.parametrize("name", ["shards/000001.tar", "shards/000001.parquet", "skipped.json"])
@pytest.mark.parametrize("is_append", [False, True])
def test_a_foreign_file_is_replaced_only_on_request(sources, tmp_path, name, is_append):
    if is_append:
        sstream.pack(sources[0], tmp_path / "out")
    write(tmp_path / "out", {name: "a day's work"})
    with pytest.raises(InputError, match="--overwrite"):
        sstream.pack(sources[1], tmp_path / "out", append=True)
    assert (tmp_path / "out" / name).read_text() == "a day's work"
    assert "b" in contents(sstream.pack(sources[1], tmp_path / "out", append=True, overwrite=True))


def test_a_folder_can_be_packed_into_itself_again(sources):
    corpus = sstream.pack(sources[0], sources[0])
    assert sstream.pack(sources[0], sources[0]) == corpus


def test_a_subset_replaces_neither_a_foreign_manifest_nor_a_corpus(sources, tmp_path):
    corpus = sstream.pack(sources[0], tmp_path / "corpus")
    write(tmp_path, {"foreign/corpus.json": "{}"})
    sstream.pack(sources[1], tmp_path / "other")
    shutil.copytree(tmp_path / "other", tmp_path / "half", ignore=shutil.ignore_patterns("corpus.json"))
    for out, cause in {"other": "another corpus", "half": "partly packed", "corpus/shards": "own files"}.items():
        with pytest.raises(InputError, match=cause):
            sstream.subset(corpus, tmp_path / out, overwrite=True)
    with pytest.raises(InputError, match="--overwrite"):
        sstream.subset(corpus, tmp_path / "foreign")
    assert len(sstream.subset(corpus, tmp_path / "foreign", overwrite=True)) == 1


def test_a_second_writer_is_refused_while_the_first_is_at_work(sources, place, monkeypatch):
    write_shard = pack_group.write_shard

    def write_beside_a_rival(*given):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="another command is packing"):
            patch.setattr(pack_group, "write_shard", write_shard)
            sstream.pack(sources[2], place, append=True)
        return write_shard(*given)

    monkeypatch.setattr(pack_group, "write_shard", write_beside_a_rival)
    sstream.pack(sources[0], place)
    assert list(contents(sstream.pack(sources[1], place, append=True))) == ["a", "b"]


def test_a_killed_pack_blocks_nothing(sources, place):
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_PACKING, sources[0], place]).returncode == -signal.SIGKILL
    assert list(contents(sstream.pack(sources[1], place))) == ["b"]
    assert not (locate(place) / "packing/leases").children()


def test_another_machines_lease_holds_while_it_is_renewed_and_then_expires(tmp_path, short_leases):
    corpus = locate(tmp_path)
    with pack_lock._Lease(corpus, "z") as first:
        first.acquire()
        with pack_lock._Lease(corpus, "a") as second, pytest.raises(InputError, match="another command"):
            second.acquire()
        first._ended.set()
        with pack_lock._Lease(corpus, "b") as third:
            third.acquire()
        with pytest.raises(InputError, match="another command"):
            first.check()


def test_of_two_machines_that_start_together_one_goes_ahead(tmp_path, short_leases):
    together = Barrier(2)

    def goes_ahead(machine):
        with pack_lock._Lease(locate(tmp_path), machine) as lease:
            together.wait()
            try:
                lease.acquire()
            except InputError:
                return False
            time.sleep(0.3)
            return True

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(goes_ahead, "ab")) == [True, False]
