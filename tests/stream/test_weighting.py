import numpy as np
import pytest

from sstream.confidence.histogram import Threshold, count_confidences, merge_counts
from sstream.stream.weighting import Weighting, spread_over_frames


def test_silence_between_words_is_interpolated():
    weights = spread_over_frames(np.array([1.0, 0.0, 1.0]), np.array([2, 7, 9]), np.array([4, 9, 10]), 12)
    assert weights.tolist() == [1, 1, 1, 1, 0.75, 0.5, 0.25, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("share", [0.0, 0.3, 0.75, 1.0])
def test_merged_histograms_select_the_top_share(share):
    shards = np.random.default_rng(0).beta(2, 0.3, (200, 50))
    weighting = Weighting(Threshold.top(merge_counts(map(count_confidences, shards)), share))
    kept = np.array([weighting.word_weights(f"u{n}", shard) for n, shard in enumerate(shards)]) == 1
    assert kept.mean() == pytest.approx(share, abs=0.003)
    assert shards[kept].min(initial=1) > shards[~kept].max(initial=0) - 0.02


def test_ties_are_broken_evenly_and_reproducibly():
    ones = np.ones(20)
    weighting = Weighting(Threshold.top(merge_counts([count_confidences(ones)]), 0.6))
    first, second = (np.array([weighting.word_weights(f"u{n}", ones) for n in range(500)]) for _ in range(2))
    assert first.mean() == pytest.approx(0.6, abs=0.02)
    assert np.array_equal(first, second)
