from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.features.layer import FeatureJob
from sstream.models.model import Model
from sstream.stream import source as source_module
from sstream.stream.frames import FrameStream
from sstream.stream.order import interleave, mix_shards
from sstream.stream.source import ShardExamples, Source
from sstream.stream.weighting import Weighting
from tests.support import tones


@pytest.fixture
def stream(tone_model, tone_corpus):
    model, here = Model.open(tone_model), sstream.Cluster(0)
    features = here.run(FeatureJob.create(tone_corpus, "features", model.features, True), "Features")
    decoded = sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=here)
    aligned = sstream.align(tone_model, tone_corpus, layer="aligned", cluster=here)
    sources = [Source(features, aligned, repeats=2), Source(features, decoded, Weighting.top_words(decoded, 0.5))]
    return FrameStream(sources, model.hmm, seed=0, context=2, chunk_frames=1, batch_frames=64, buffer_frames=500)


def weighted_frames(features, targets, weights):
    """Each frame with weight, known by its features in context."""
    return Counter((features[n : n + 5].tobytes(), targets[n], weights[n]) for n in np.flatnonzero(weights))


@pytest.mark.parametrize("chunk_frames", [1, 7])
def test_each_weighted_frame_comes_once_with_its_context_target_and_weight(stream, chunk_frames):
    expected, found = Counter(), Counter()
    for source in stream.sources:
        for shard in source.targets.corpus.shards:
            examples = ShardExamples(source, shard, stream.hmm)
            for example in filter(None, map(examples.get, [*range(shard.utterances)] * source.repeats)):
                expected += weighted_frames(np.pad(example.features, ((2, 2), (0, 0)), "edge"), *example[1:])
    batches = list(replace(stream, chunk_frames=chunk_frames).epoch(0))
    for batch in batches:
        for chunk in zip(*batch[:3], strict=True):
            found.update(weighted_frames(*chunk))
    assert found == expected
    assert any(0 < weight < 1 for _, _, weight in found)
    assert [batch.progress for batch in batches] == sorted(batch.progress for batch in batches)


def test_the_order_follows_from_seed_and_epoch(stream):
    def order(stream, epoch):
        return np.concatenate([batch.targets for batch in stream.epoch(epoch)]).tobytes()

    assert order(stream, 0) == order(stream, 0)
    assert len({order(stream, 0), order(stream, 1), order(replace(stream, seed=1), 0)}) == 3


def test_only_a_buffer_is_read_ahead(stream, monkeypatch):
    read, get = [], ShardExamples.get
    monkeypatch.setattr(source_module.ShardExamples, "get", lambda self, n: read.append(n) or get(self, n))
    next(stream.epoch(0))
    assert 2 <= len(read) <= 9 < 3 * len(stream.sources[0].targets.corpus)


def test_unknown_words_have_no_weight(tone_model, tmp_path):
    rng, here, model = np.random.default_rng(0), sstream.Cluster(0), Model.open(tone_model)
    utterances = tones.make_utterances("u", 5, rng) | {
        "a": ("u-s0", "AB mystery bed", tones.say(["ab", "face", "bed"], rng))
    }
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", utterances), tmp_path / "corpus")
    aligned = sstream.align(tone_model, corpus, layer="aligned", cluster=here)
    features = here.run(FeatureJob.create(corpus, "features", model.features, False), "Features")
    weights = ShardExamples(Source(features, aligned), corpus.shards[0], model.hmm).get(0).weights
    row = next(aligned.rows())
    assert row["words"] == ["ab", "<unk>", "bed"]
    assert np.flatnonzero(weights == 0).tolist() == list(range(row["word_starts"][1], row["word_ends"][1]))
    assert row["word_ends"][1] - row["word_starts"][1] > 15


@pytest.mark.parametrize(("key", "value"), [("tree", "another"), ("frame_seconds", 0.03)])
def test_a_layer_of_another_system_is_refused(stream, key, value):
    source = stream.sources[0]
    foreign = replace(source.targets, settings=source.targets.settings | {key: value})
    with pytest.raises(InputError, match=f"has {key} {value}, but .* has {source.targets.settings[key]}"):
        replace(stream, sources=[replace(source, targets=foreign)])


@pytest.mark.parametrize("seed", range(10))
def test_mixing_visits_every_row_once_within_its_window(seed):
    rng = np.random.default_rng(seed)
    sizes, open_shards, seen = rng.integers(1, 9, 12).tolist(), set(), []
    for shard, row, is_last in mix_shards(sizes, 3, rng):
        open_shards.add(shard)
        assert len(open_shards) <= 3
        seen.append((shard, row))
        open_shards -= {shard} if is_last else set()
    assert sorted(seen) == [(shard, row) for shard, size in enumerate(sizes) for row in range(size)]


def test_a_small_corpus_is_spread_over_a_large_one():
    order = interleave([4, 400], np.random.default_rng(0))
    assert len(set(order)) == 404
    assert [place // 101 for place, (group, _) in enumerate(order) if group == 0] == [0, 1, 2, 3]
