"""The streams over the stored corpus whose batches are pinned."""

import sstream

STREAMS = {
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


def make_stream(corpus, name):
    return sstream.Stream(corpus, seed=3, batch_seconds=2.5, **STREAMS[name])


def describe(batch):
    """What must be equal, and what may differ by the processor's rounding."""
    targets = None if batch.targets is None else (batch.targets * (1 + batch.targets.cumsum(1) % 7)).sum(1).tolist()
    exact = {"ids": batch.ids, "starts": batch.starts.tolist(), "shape": [*batch.features.shape], "targets": targets}
    return {"exact": exact, "close": [*batch.weights.sum(1).tolist(), *batch.features.abs().mean((1, 2)).tolist()]}
