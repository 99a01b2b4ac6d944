import gc
import shutil
import threading
import tracemalloc

import pytest
from torch.utils.data import DataLoader

import sstream
from shard_tools.errors import StorageError
from sstream import Chunks, Stream
from sstream.stream import buckets
from tests.support import s3

OPTIONS = {"layer": "decoded", "features": "features", "batch_seconds": 4}


def summary(batches):
    return [(batch.ids, batch.features.sum().item(), batch.weights.sum().item()) for batch in batches]


def cut_at_a_member(corpus, shard):
    file = corpus.location / shard.audio.name
    file.write(file.read(0, corpus.utterances(shard)[3].offset - 512))


def flip_a_bit(corpus, shard):
    data = bytearray((corpus.location / shard.audio.name).read())
    data[corpus.utterances(shard)[0].offset + 99] ^= 1
    (corpus.location / shard.audio.name).write(data)


@pytest.mark.parametrize(
    ("damage", "lost"),
    [
        (cut_at_a_member, 1),
        (flip_a_bit, 1),
        (lambda corpus, shard: (corpus.location / shard.audio.name).delete(), 4),
        (lambda corpus, shard: (corpus.location / shard.index.name).delete(), 4),
    ],
)
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.filterwarnings("ignore:skipping")
def test_damage_names_its_shard_or_is_skipped_and_counted(tone_corpus, damage, lost, workers):
    steps = len(Stream(tone_corpus, batch_seconds=3))
    damage(tone_corpus, tone_corpus.shards[1])
    with pytest.raises(StorageError, match="shards/000001"):
        list(Stream(tone_corpus, batch_seconds=3))
    stream = Stream(tone_corpus, batch_seconds=3, skip_damaged=True)
    batches = list(DataLoader(stream, None, num_workers=workers))
    assert (len(batches), sum(len(batch.ids) for batch in batches), stream.skipped) == (steps, 12 - lost, lost)


@pytest.fixture
def url(proxy, labelled, tmp_path):
    shutil.copytree(labelled.location.path, tmp_path / "s3/bucket/corpus")
    return "s3://bucket/corpus"


def test_a_failing_server_changes_no_batch(proxy, url, labelled, monkeypatch):
    monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "6")
    options = OPTIONS | {"weighting": sstream.Weighting(top_percent=60), "chunks": Chunks(10)}
    stream = Stream(url, **options)
    proxy.faults = ["cut", None, 500, None, None, "reset", None, 503, None, None] * 6 + ["stall"]
    assert summary(stream) == summary(Stream(labelled, **options))
    assert proxy.faults == []


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_the_store_works_in_workers_after_the_parent_used_it(url, labelled, start):
    loader = DataLoader(Stream(url, **OPTIONS), None, num_workers=2, multiprocessing_context=start, timeout=60)
    assert summary(loader) == summary(Stream(labelled, **OPTIONS))


def test_reading_ahead_is_bounded_and_leaving_early_is_quiet(proxy, url, monkeypatch, capfd):
    monkeypatch.setattr(buckets, "_READ_AHEAD_SECONDS", 10)
    batches = iter(Stream(url, batch_seconds=2))
    next(batches)
    del batches
    assert 3 <= len([text for text in proxy.ranges if text]) <= 16
    assert not [thread for thread in threading.enumerate() if "ThreadPoolExecutor" in thread.name]
    assert capfd.readouterr().err == ""


def test_no_secret_reaches_a_manifest(proxy, url, tmp_path):
    part = sstream.subset(url, "s3://bucket/sets/part", max_seconds=1.5)
    sstream.extract_features(part.location, layer="own", cluster=sstream.Cluster(0))
    assert sum(len(batch.ids) for batch in Stream("s3://bucket/sets/part", features="own")) == len(part)
    assert not [
        path
        for path in (tmp_path / "s3").rglob("*.json")
        if s3.SECRET in path.read_text() or s3.KEY in path.read_text()
    ]


def test_memory_is_flat_over_epochs(labelled):
    stream, sizes = Stream(labelled, **OPTIONS, chunks=Chunks(10)), []
    tracemalloc.start()
    for epoch in range(12):
        stream.set_epoch(epoch)
        assert sum(1 for _ in stream) == len(stream)
        if epoch in (1, 11):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50_000
