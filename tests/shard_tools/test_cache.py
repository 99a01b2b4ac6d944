from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import sstream
from shard_tools.cache import DiskCache
from shard_tools.manifest import sha256
from shard_tools.verify import shard_faults
from tests.support.corpora import waveforms


def fill(cache, seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        data = rng.bytes(rng.integers(1, 20_000))
        cache.put(sha256(data), data)
    return data


def test_processes_share_one_limit(tmp_path):
    cache = DiskCache(tmp_path, 300_000)
    with ProcessPoolExecutor(3, get_context("fork")) as pool:
        list(pool.map(fill, [cache] * 3, range(3)))
    assert 150_000 < sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= 300_000
    last = fill(cache, 3)
    assert cache.get(sha256(last)) == last
    cache.put(sha256(bytes(400_000)), bytes(400_000))
    assert (cache.get(sha256(bytes(400_000))), cache.get(sha256(last))) == (None, last)


def test_a_second_read_comes_from_the_cache_unless_that_is_damaged(proxy, tone_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SSTREAM_CACHE_GB", "0.5")
    corpus = sstream.pack(tone_data / "dev", "s3://bucket/corpus")
    first, proxy.ranges = waveforms(corpus), []
    assert waveforms(corpus).keys() == first.keys()
    assert proxy.ranges == []
    digest = next(iter(corpus)).sha256
    (tmp_path / "cache/reads" / digest[:2] / digest[2:]).write_bytes(b"half")
    assert all(map(np.array_equal, waveforms(corpus).values(), first.values()))
    assert len(proxy.ranges) == 1
    corpus.location.resolve("shards/000000.parquet").write(b"damaged")
    assert len(list(shard_faults(corpus, corpus.shards[0]))) == 1
