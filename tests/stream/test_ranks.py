"""Each utterance once, over any ranks and workers, and through a resume."""

import json
from collections import Counter
from itertools import islice

import pytest
from torch.utils.data import DataLoader

from shard_tools.errors import InputError
from sstream import Chunks, Source, Stream
from sstream.stream import chunks, order
from sstream.stream.examples import ShardExamples

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


@pytest.fixture(params=[None, Chunks(20, 2, 15), Chunks(1, 2, 15)], ids=["utterances", "chunks", "frames"])
def make(request, labelled, monkeypatch):
    monkeypatch.setattr(order, "WINDOW_SHARDS", 4)
    monkeypatch.setattr(chunks, "_MIN_BLOCK_SECONDS", 3)
    options = {"layer": "aligned", "features": "features", "batch_seconds": 3.5, "chunks": request.param, "augment": {}}
    return lambda **changes: Stream(labelled, **options | changes)


def load(stream, workers=0, **options):
    return DataLoader(stream, batch_size=None, num_workers=workers, **options)


def summary(batches):
    """Of those that are no fillers, in the order of the epoch."""
    return sorted((b.number, b.ids, b.starts.tolist(), b.features.numpy().tobytes()) for b in batches if b.ids)


def test_the_order_is_a_function_of_seed_and_epoch(make):
    stream, other = make(), make()
    other.set_epoch(1)
    assert summary(stream) == summary(stream) == summary(make())
    assert summary(other) != summary(stream) != summary(make(seed=1))
    stream.set_epoch(1)
    assert summary(stream) == summary(other)


@pytest.mark.parametrize(("ranks", "workers"), [(2, 0), (3, 3), (40, 0)])
def test_ranks_take_equal_steps_and_together_the_whole_epoch(make, ranks, workers):
    streams = [make(rank=rank, world_size=ranks) for rank in range(ranks)]
    passes = [list(load(stream, workers)) for stream in streams]
    batches = [batch for one in passes for batch in one]
    assert len({*map(len, passes), *map(len, streams)}) == 1
    assert summary(batches) == summary(make())
    assert all(
        not batch.weights.any() and batch.targets.shape == batch.weights.shape for batch in batches if not batch.ids
    )
    assert len({json.dumps(stream.state_dict(steps=1)) for stream in streams}) == 1


def test_each_utterance_comes_once_for_each_repeat(labelled, tone_corpus):
    stream = Stream([Source(labelled, repeats=2), tone_corpus], batch_seconds=4)
    found = Counter(pair for batch in stream for pair in zip(batch.ids, batch.sources.tolist(), strict=True))
    assert found == {(u.id, 0): 2 for u in labelled} | {(u.id, 1): 1 for u in tone_corpus}


def test_corpora_mix_by_share(labelled, tone_corpus):
    stream, frames, seen = Stream([Source(labelled, share=1), Source(tone_corpus, share=3)]), Counter(), set()
    for epoch in range(4):
        stream.set_epoch(epoch)
        for batch in stream:
            seen.update(batch.ids)
            for source, length in zip(batch.sources.tolist(), batch.lengths.tolist(), strict=True):
                frames[source] += length
    assert frames[1] / frames.total() == pytest.approx(0.75, abs=0.03)
    assert len(seen) > 12 + 20


@pytest.mark.parametrize(("before", "after"), [((1, 0), (1, 2)), ((2, 2), (3, 0)), ((3, 0), (1, 0))])
def test_a_resume_gives_exactly_the_rest_and_then_whole_epochs(make, before, after):
    def run(ranks, workers, state, steps):
        batches = []
        for rank in range(ranks):
            stream = make(rank=rank, world_size=ranks)
            if state:
                stream.load_state_dict(json.loads(json.dumps(state)))
            stream.set_epoch(1)
            batches += islice(load(stream, workers), steps)
        return batches, stream.state_dict(steps=steps if workers else None) if steps else stream

    first, state = run(*before, None, 2)
    second, state = run(*after, state, 1)
    rest, stream = run(*after, state, None)
    whole = make()
    whole.set_epoch(1)
    assert summary(first + second + rest) == summary(whole)
    assert len(json.dumps(state)) < 120
    assert len(list(load(stream, after[1]))) == -(-whole.batches // after[0])


def test_persistent_workers_follow_the_epoch_and_a_resume(make):
    stream, plain = make(), make()
    loader = load(stream, 2, persistent_workers=True)
    list(loader)
    with pytest.raises(InputError, match=r"state_dict\(steps=N\)"):
        stream.state_dict()
    for each in stream, plain:
        each.set_epoch(3)
    stream.load_state_dict(plain.state_dict(steps=4))
    assert summary(loader) == summary(plain)[4:]
    assert summary(loader) == summary(plain)


def test_a_resume_reads_nothing_that_was_consumed(labelled, monkeypatch):
    stream, read, seen = Stream(labelled, batch_seconds=3), ShardExamples.read, []
    consumed = [key for batch in islice(stream, 5) for key in batch.ids]
    monkeypatch.setattr(
        ShardExamples, "read", lambda self, n, *rest: seen.append(self.utterances[n].id) or read(self, n, *rest)
    )
    resumed = Stream(labelled, batch_seconds=3)
    resumed.load_state_dict(stream.state_dict())
    list(resumed)
    assert sorted(consumed + seen) == [u.id for u in labelled]


@pytest.mark.parametrize(("change", "message"), [({"seed": 1}, "seed 0"), ({"batch_seconds": 9}, "other corpora")])
def test_the_state_of_another_stream_is_refused(make, change, message):
    with pytest.raises(InputError, match=message):
        make(**change).load_state_dict(make().state_dict())


def test_the_rank_comes_from_torchrun(labelled, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "3")
    assert [batch.number for batch in islice(Stream(labelled, batch_seconds=3), 2)] == [1, 4]
    assert [batch.number for batch in islice(Stream(labelled, batch_seconds=3, world_size=1), 2)] == [0, 1]
