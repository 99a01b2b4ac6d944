from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import sstream
from shard_tools.manifest import read_checked, sha256
from shard_tools.verify import shard_faults
from tests.support.corpora import waveforms


def through_cache(data):
    """Return whether the cache had the data."""
    reads = []
    assert read_checked(lambda: reads.append(1) or data, sha256(data), cached=True) == (data, True)
    return not reads


def fill(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        through_cache(data := rng.bytes(rng.integers(1, 200_000)))
    return data


def test_processes_share_one_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("SSTREAM_CACHE", str(tmp_path))
    monkeypatch.setenv("SSTREAM_CACHE_GB", "0.003")
    with ProcessPoolExecutor(3, get_context("fork")) as pool:
        list(pool.map(fill, range(3)))
    assert 1_500_000 < sum(path.stat().st_size for path in tmp_path.rglob("*.val")) <= 3_000_000
    last, huge = fill(3), bytes(4_000_000)
    assert [through_cache(data) for data in (last, huge, huge, last)] == [True, False, False, True]


def test_a_second_read_comes_from_the_cache_unless_that_is_damaged(proxy, tone_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SSTREAM_CACHE_GB", "0.5")
    corpus = sstream.pack(tone_data / "dev", "s3://bucket/corpus")
    first, proxy.ranges = waveforms(corpus), []
    assert waveforms(corpus).keys() == first.keys()
    assert proxy.ranges == []
    audio = next(iter(corpus)).sha256
    next(p for p in (tmp_path / "cache").rglob("*.val") if sha256(p.read_bytes()) == audio).write_bytes(b"half")
    assert all(map(np.array_equal, waveforms(corpus).values(), first.values()))
    assert len(proxy.ranges) == 1
    corpus.location.resolve("shards/000000.parquet").write(b"damaged")
    assert len(list(shard_faults(corpus, corpus.shards[0]))) == 1
