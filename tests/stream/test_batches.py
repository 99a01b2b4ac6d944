"""Features, targets and weights stay together, however they are cut and distorted."""

import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import webdataset

import sstream
from shard_tools.errors import InputError
from sstream import Chunks, Source, Stream, Weighting
from sstream.models.folder import read_model
from sstream.models.labels import check_targets
from tests.support import tones

PLAIN = {"warp": 0, "band_masks": 0, "colour": 0}


@pytest.fixture
def make(labelled):
    options = {"layer": "decoded", "features": "features", "weighting": Weighting(top_percent=50), "batch_seconds": 5}
    return lambda **changes: Stream(labelled, **options | changes)


def utterances(stream, subsample=1):
    found = {}
    for batch in stream:
        for row, (key, length) in enumerate(zip(batch.ids, batch.lengths.tolist(), strict=True)):
            outputs = -(-length // subsample)
            found[key] = batch.features[row, :length], batch.targets[row, :outputs], batch.weights[row, :outputs]
            assert not batch.weights[row, outputs:].any()
            assert not batch.features[row, length:].any()
    return found


def test_utterances_have_the_layers_targets_and_the_corpuss_texts(make, labelled, tone_model):
    found, pdf = utterances(make()), read_model(tone_model).hmm.transitions.pdf
    for row in sstream.Layer.open(labelled, "decoded").rows("id", "alignment"):
        assert found[row["id"]][1].tolist() == pdf[row["alignment"]].tolist()
    assert {pair for b in make() for pair in zip(b.ids, b.texts, strict=True)} == {(u.id, u.text) for u in labelled}
    assert (make().dimension, make().tied_states) == (40, pdf.max() + 1)


def test_cached_features_are_those_computed_on_the_fly(make, labelled, tone_model, tmp_path):
    statistics = sstream.extract_features(
        labelled, layer=tmp_path, model=tone_model, cache=False, cluster=sstream.Cluster(0)
    )
    assert not list(tmp_path.glob("*.tar"))
    assert all(torch.equal(a.features, b.features) for a, b in zip(make(), make(features=statistics), strict=True))
    for features, _, _ in utterances(make(features={"bins": 23})).values():
        assert features.mean(dim=0) == pytest.approx(np.zeros(23), abs=1e-3)


@pytest.mark.parametrize(("frames", "subsample"), [(1, 1), (7, 1), (150, 1), (12, 3)])
def test_each_weighted_frame_is_in_one_chunk_with_its_context_target_and_weight(make, frames, subsample):
    whole = utterances(make())
    seen = {key: torch.zeros(len(weights[::subsample])) for key, (_, _, weights) in whole.items()}
    for batch in make(chunks=Chunks(frames, context=2, buffer_seconds=10), subsample=subsample):
        assert batch.features.shape[1:] == (frames + 4, 40)
        assert len(batch.features) * frames <= 500
        for row, (key, start) in enumerate(zip(batch.ids, batch.starts.tolist(), strict=True)):
            features, targets, _ = whole[key]
            assert torch.equal(
                batch.features[row], features[torch.arange(start - 2, start + frames + 2).clamp(0, len(features) - 1)]
            )
            [weighted] = batch.weights[row].nonzero(as_tuple=True)
            assert len(weighted) > 0
            assert torch.equal(batch.targets[row, weighted], targets[start + subsample * weighted])
            seen[key][start // subsample + weighted] += batch.weights[row, weighted]
    assert all(torch.equal(seen[key], weights[::subsample]) for key, (_, _, weights) in whole.items())


@pytest.mark.parametrize(("speed", "subsample"), [(0.9, 1), (1.1, 1), (1.1, 3)])
def test_targets_and_weights_follow_the_sound_at_another_speed(make, speed, subsample):
    plain = utterances(make())
    changed = utterances(make(augment=PLAIN | {"speeds": [speed]}, subsample=subsample), subsample)

    def loudness_by_target(found, step):
        loudness = torch.cat([features[::step].amax(dim=1) for features, _, _ in found.values()])
        targets = torch.cat([targets for _, targets, _ in found.values()])
        means = torch.bincount(targets, loudness) / torch.bincount(targets)
        return np.corrcoef(loudness, means[targets])[0, 1]

    assert loudness_by_target(changed, subsample) > loudness_by_target(plain, 1) - 0.1 > 0.6
    for key, (features, _, weights) in changed.items():
        assert len(features) == pytest.approx(len(plain[key][0]) / speed, abs=1.5)
        assert abs(weights.mean() - plain[key][2].mean()) < 0.04


def test_specaugment_changes_features_alone(make):
    for a, b in zip(make(), make(augment={"time_masks": 2}), strict=True):
        assert (a.ids, torch.equal(a.targets, b.targets), torch.equal(a.weights, b.weights)) == (b.ids, True, True)
        assert not torch.equal(a.features, b.features)


def test_odd_audio_and_unknown_words_come_with_no_weight(tone_model, tmp_path):
    rng = np.random.default_rng(0)
    said = tones.make_utterances("u", 5, rng) | {
        "unknown": ("u-s0", "AB mystery bed", tones.say(["ab", "face", "bed"], rng)),
        "silent": ("u-s0", "ab", np.zeros(8000)),
        "short": ("u-s0", "ab", tones.say(["ab"], rng)[:160]),
        "clipped": ("loud", "bed", np.clip(30 * tones.say(["bed"], rng), -1, 1)),
    }
    corpus = sstream.pack(tones.write_directory(tmp_path / "data", said), tmp_path / "corpus")
    aligned = sstream.align(tone_model, corpus, layer="aligned", cluster=sstream.Cluster(0))
    found = utterances(Stream(corpus, layer=aligned))
    assert {key for key, (_, _, weights) in found.items() if not weights.any()} == {"silent", "short", "clipped"}
    assert all(features.isfinite().all() for features, _, _ in found.values())
    row = next(row for row in aligned.rows() if row["id"] == "unknown")
    assert row["words"] == ["ab", "<unk>", "bed"]
    assert np.flatnonzero(found["unknown"][2] == 0).tolist() == list(range(row["word_starts"][1], row["word_ends"][1]))
    assert len({key for batch in Stream(corpus, chunks=Chunks(10)) for key in batch.ids}) == 6


@pytest.mark.parametrize(("key", "value"), [("tree", "another"), ("frame_seconds", 0.03)])
def test_a_layer_of_another_system_is_refused(labelled, tone_model, key, value):
    layer = sstream.Layer.open(labelled, "aligned")
    with pytest.raises(InputError, match=f"has {key} {value}, but .* has {layer.settings[key]}"):
        check_targets(replace(layer, settings=layer.settings | {key: value}), read_model(tone_model))


def test_sources_that_cannot_share_a_batch_are_refused(labelled):
    with pytest.raises(InputError, match="has targets of the tree None"):
        Stream([Source(labelled, layer="aligned"), labelled])
    with pytest.raises(InputError, match="has features"):
        Stream([Source(labelled, features={"bins": 23}), labelled])


def test_a_stream_is_a_stage_of_a_webdataset_pipeline(make):
    pipeline = webdataset.DataPipeline(make(), webdataset.map(lambda batch: batch.ids), webdataset.filters.unlisted())
    assert list(webdataset.WebLoader(pipeline, batch_size=None)) == [key for batch in make() for key in batch.ids]


def test_the_loop_in_the_docs_learns(labelled, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/streaming.md").read_text()
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 20
    (tmp_path / "corpora").mkdir()
    (tmp_path / "corpora/calls").symlink_to(labelled.location.path)
    (tmp_path / "loop.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    found = runpy.run_path("loop.py")
    assert found["loss"].item() < 0.75 * np.log(found["stream"].tied_states)
