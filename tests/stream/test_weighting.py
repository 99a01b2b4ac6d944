import numpy as np
import pyarrow as pa
import pytest

import sstream
from shard_tools.counts import add_summaries, decode_counts
from shard_tools.errors import InputError
from sstream.confidence.histogram import BINS, Threshold, count_confidences
from sstream.stream.weighting import LayerWeighting, Weighting, spread_over_frames


def merge_counts(histograms):
    return decode_counts(add_summaries({"counts": each} for each in histograms)["counts"], BINS)


def weigh(confidences, top=None, **options):
    """Weights for utterances whose words are one frame long."""
    starts = [list(range(len(row))) for row in confidences]
    columns = {
        "c_confidences": list(confidences),
        "word_starts": starts,
        "word_ends": [np.add(row, 1) for row in starts],
    }
    weights = LayerWeighting(Weighting(**options), "c", top).weigh(
        pa.table(columns), [f"u{n}" for n in range(len(starts))]
    )
    return [weights.frames(n, len(row)) for n, row in enumerate(starts)]


def test_silence_between_words_is_interpolated():
    weights = spread_over_frames(np.array([1.0, 0.0, 1.0]), np.array([2, 7, 9]), np.array([4, 9, 10]), 12)
    assert weights.tolist() == [1, 1, 1, 1, 0.75, 0.5, 0.25, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("seed", range(10))
def test_spreading_is_linear_interpolation(seed):
    rng = np.random.default_rng(seed)
    starts, ends = np.cumsum(rng.integers([0, 1], 5, (6, 2)).ravel()).reshape(-1, 2).T.copy()
    weights, edges = rng.random(6), np.column_stack([starts, ends - 1]).ravel()
    expected = np.interp(np.arange(60), edges, np.repeat(weights, 2))
    assert spread_over_frames(weights, starts, ends, 60) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("unit", ["word", "frame"])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.75, 1.0])
def test_merged_histograms_select_the_top_share(share, unit):
    shards = np.random.default_rng(0).beta(2, 0.3, (200, 50))
    kept = np.array(weigh(shards, Threshold.top(merge_counts(map(count_confidences, shards)), share), unit=unit)) == 1
    assert kept.mean() == pytest.approx(share, abs=0.003)
    assert shards[kept].min(initial=1) > shards[~kept].max(initial=0) - 0.02


def test_ties_are_broken_evenly_and_reproducibly():
    ones = np.ones((500, 20))
    top = Threshold.top(merge_counts([count_confidences(ones)]), 0.6)
    assert np.mean(weigh(ones, top)) == pytest.approx(0.6, abs=0.02)
    assert np.array_equal(weigh(ones, top)[:10], weigh(ones[:10], top))


def test_selection_and_weighting_combine_for_each_unit():
    confidences = [[0.9, 0.5, 0.4], [0.2, 0.6]]
    words = weigh(confidences, threshold=0.5, exponent=2)
    sentences = weigh(confidences, unit="sentence", threshold=0.5, exponent=2)
    assert np.concatenate(words) == pytest.approx([0.81, 0.25, 0, 0, 0.36])
    assert np.concatenate(sentences) == pytest.approx([0.36, 0.36, 0.36, 0, 0])


@pytest.mark.parametrize(("unit", "tolerance"), [("sentence", 0.15), ("word", 0.1), ("frame", 0.02)])
def test_a_stream_keeps_the_top_half_of_a_layer(labelled, unit, tolerance):
    def weight(weighting):
        stream = sstream.Stream(labelled, layer="decoded", features="features", weighting=weighting)
        return sum(batch.weights.sum().item() for batch in stream)

    assert weight(Weighting(unit=unit, top_percent=50)) / weight(None) == pytest.approx(0.5, abs=tolerance)


def test_a_confidence_that_the_layer_lacks_is_refused(labelled):
    with pytest.raises(InputError, match=r"no frame confidence for each word\. It has: sound, word"):
        sstream.Stream(labelled, layer="decoded", weighting=Weighting(confidence="frame"))
    with pytest.raises(InputError, match="It has: none"):
        sstream.Stream(labelled, layer="aligned", weighting=Weighting(top_percent=50))
