"""The streams over the stored corpora whose batches are pinned."""

from itertools import islice

import pytest

import sstream

FIRST_STREAMS = {
    "utterances": {
        "layer": "decoded",
        "features": "features",
        "weighting": sstream.Weighting(unit="frame", exponent=1),
    },
    "chunks": {
        "layer": "aligned",
        "features": "features",
        "chunks": sstream.Chunks(40, 3),
        "augment": {"speeds": [1.0, 1.1]},
    },
    "subsampled": {"layer": "lfmmi-decoded", "features": "fbank", "subsample": 3},
    "words": {"layer": "ctm", "weighting": sstream.Weighting(top_percent=60)},
}
SECOND_STREAMS = {
    "encoder": {"corpus": "tones", "layer": "encoder", "features": "encoded"},
    "subwords": {"corpus": "tones", "layer": "subwords", "weighting": sstream.Weighting(exponent=1)},
    "ctc": {"corpus": "tones", "layer": "ctc-graph", "subsample": 2, "weighting": sstream.Weighting(top_percent=70)},
    "waveforms": {"corpus": "spoken", "layer": "whisper", "features": "waveform"},
}


def make_stream(release, settings):
    settings = {"corpus": "corpus"} | settings
    return sstream.Stream(release / settings.pop("corpus"), seed=3, batch_seconds=2.5, **settings)


def pin_streams(release, streams):
    """Return each stream's batches, and its state after the first of them."""
    pinned = {"batches": {}, "states": {}}
    for name, settings in streams.items():
        pinned["batches"][name] = [describe(batch) for batch in make_stream(release, settings)]
        list(islice(stream := make_stream(release, settings), 1))
        pinned["states"][name] = stream.state_dict()
    return pinned


def describe(batch):
    """What must be equal, and what may differ by the processor's rounding."""
    targets = None if batch.targets is None else (batch.targets * (1 + batch.targets.cumsum(1) % 7)).sum(1).tolist()
    exact = {"ids": batch.ids, "starts": batch.starts.tolist(), "shape": [*batch.features.shape], "targets": targets}
    close = [batch.weights.sum(1), batch.features.abs().flatten(1).mean(1)]
    if batch.words is not None:
        exact["words"] = batch.words
        close += [each.flatten() for each in (batch.word_starts, batch.word_ends, batch.word_weights)]
    return {"exact": exact, "close": [value for values in close for value in values.tolist()]}


def assert_same_batches(found, expected):
    found = [describe(batch) for batch in found]
    assert [batch["exact"] for batch in found] == [batch["exact"] for batch in expected]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours["close"] == pytest.approx(theirs["close"], rel=1e-3)
