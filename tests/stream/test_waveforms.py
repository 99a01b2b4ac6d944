import numpy as np
import pytest
import torch

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream import InputError, Stream, Weighting


def stored(corpus, name):
    layer = sstream.Layer.open(corpus, name)
    return {row["id"]: row for shard in corpus.shards for row in layer.read(shard).table.to_pylist()}


def rows(stream):
    for batch in stream:
        for number, key in enumerate(batch.ids):
            count = len(batch.words[number])
            assert not batch.word_weights[number, count:].any()
            assert not batch.features[number, batch.lengths[number] :].any()
            timed = (each[number, :count].numpy() for each in (batch.word_starts, batch.word_ends, batch.word_weights))
            yield key, batch.features[number, : batch.lengths[number]].numpy(), batch.words[number], *timed


def test_samples_come_with_the_layers_words_times_and_weights(labelled):
    audio = {each.id: labelled.audio(shard, each) for shard in labelled.shards for each in labelled.utterances(shard)}
    decoded, weighting = stored(labelled, "decoded"), Weighting(confidence="word", exponent=2)
    found = list(rows(Stream(labelled, layer="decoded", weighting=weighting, features="waveform", batch_seconds=8)))
    assert sorted(row[0] for row in found) == sorted(audio)
    for key, samples, words, starts, ends, weights in found:
        assert np.array_equal(samples, read_waveform(audio[key], 16000))
        assert words == decoded[key]["words"]
        assert starts * 100 == pytest.approx(decoded[key]["word_starts"], abs=1e-3)
        assert ends * 100 == pytest.approx(decoded[key]["word_ends"], abs=1e-3)
        assert weights == pytest.approx(np.square(decoded[key]["word_confidences"]))


def test_times_follow_a_change_of_speed(labelled):
    features, aligned = {"kind": "waveform", "sample_rate": 8000}, stored(labelled, "aligned")
    seconds = {each.id: each.seconds for each in labelled}
    for key, samples, _, _, ends, _ in rows(
        Stream(labelled, layer="aligned", features=features, augment={"speeds": [0.8]})
    ):
        assert len(samples) == pytest.approx(seconds[key] * 8000 / 0.8, abs=2)
        assert ends * 80 == pytest.approx(aligned[key]["word_ends"], abs=1e-3)


@pytest.mark.parametrize("unit", ["sentence", "frame"])
def test_other_units_give_word_weights_too(labelled, unit):
    decoded = stored(labelled, "decoded")
    stream = Stream(labelled, layer="decoded", weighting=Weighting(unit=unit, exponent=1), features="waveform")
    for key, *_, weights in rows(stream):
        row = decoded[key]
        spans = zip(row["word_starts"], row["word_ends"], strict=True)
        by_frames = [np.mean(row["frame_confidences"][start:end]) for start, end in spans]
        assert weights == pytest.approx(by_frames if unit == "frame" else np.mean(row["sound_confidences"]), rel=1e-5)


def test_without_a_layer_the_words_are_the_transcripts_and_fillers_have_none(labelled):
    texts = {each.id: each.text for each in labelled}
    assert {key: " ".join(words) for key, _, words, *_ in rows(Stream(labelled, features="waveform"))} == texts
    [filler] = Stream(labelled, features="waveform", rank=63, world_size=64)
    assert (filler.features.ndim, filler.words, filler.word_weights.shape) == (2, [[]], torch.Size([1, 0]))
    with pytest.raises(InputError, match="whole utterances"):
        Stream(labelled, features="waveform", chunks=sstream.Chunks(10))
