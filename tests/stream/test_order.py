"""The order of an epoch, apart from any I/O."""

from collections import Counter

import numpy as np
import pytest

from shard_tools.durations import EDGES, duration_bins
from sstream.stream.buckets import Buckets
from sstream.stream.chunks import Chunking, Chunks
from sstream.stream.order import Piece, choose_rows, epoch_windows


def durations(rng):
    return np.clip(rng.lognormal(rng.uniform(0, 2), rng.uniform(0.01, 1), rng.integers(1, 3000)), 0.4, 200)


def count(batching, seconds):
    return batching.count(np.bincount(duration_bins(seconds), minlength=len(EDGES)))


@pytest.mark.parametrize("seed", range(20))
def test_buckets_hold_each_utterance_once_within_the_size_and_the_padding(seed):
    rng = np.random.default_rng(seed)
    seconds, buckets = durations(rng), Buckets(rng.uniform(5, 300), 1, [(1.0,), (0.9, 1.1)][seed % 2])
    layout = buckets.arrange(seconds, rng)
    batches = [layout.blocks[block].rows for block in layout.block]
    assert len(batches) == count(buckets, seconds)
    assert sorted(np.concatenate(batches)) == list(range(len(seconds)))
    for lengths in ((seconds / layout.speed)[rows] for rows in batches):
        assert len(lengths) == 1 or len(lengths) * lengths.max() <= buckets.batch_seconds
        assert lengths.mean() > 0.9 * lengths.max()


def test_the_buckets_of_a_large_window_are_nearly_full():
    seconds = np.random.default_rng(0).uniform(2, 17, 16_000)
    assert seconds.sum() / count(Buckets(200, 1, (1.0,)), seconds) > 0.94 * 200


@pytest.mark.parametrize("seed", range(20))
def test_blocks_share_out_every_chunk_and_no_batch_overflows(seed):
    rng = np.random.default_rng(seed)
    frames, rows = int(rng.choice([1, 16, 150])), int(rng.integers(2, 600))
    seconds, chunking = (
        durations(rng),
        Chunking(Chunks(frames, 0, rng.uniform(50, 9000)), rows * frames / 100, 1, (1.0,)),
    )
    layout, slots = chunking.arrange(seconds, rng), np.ceil(seconds / 0.01 / frames)
    assert len(set(zip(layout.block, layout.place, strict=True))) == len(layout.block) == count(chunking, seconds)
    taken = np.zeros(len(seconds))
    for number, block in enumerate(layout.blocks):
        own = np.minimum(block.end, slots[block.rows]) - block.first
        taken[block.rows] += own
        assert sorted(layout.place[layout.block == number]) == list(range(block.batches))
        assert own.sum() <= rows * block.batches
    assert np.array_equal(taken, slots)


@pytest.mark.parametrize("readers", [2, 3, 8, 24])
def test_readers_that_divide_the_lanes_share_no_block(readers):
    rng = np.random.default_rng(0)
    layout = Chunking(Chunks(16), 5.12, 1, (1.0,)).arrange(rng.uniform(2, 17, 3000), rng)
    assert sum(len(set(layout.block[reader::readers])) for reader in range(readers)) == len(layout.blocks)


def test_a_small_corpus_is_spread_over_a_large_one():
    windows = epoch_windows([np.ones(2), np.ones(252)], [2, 1], np.random.default_rng(0))
    order = [piece for window in windows for piece in window]
    assert [len(window) for window in windows] == [64] * 4
    assert Counter(order) == {Piece(0, n): 2 for n in range(2)} | {Piece(1, n): 1 for n in range(252)}
    assert [place // 64 for place, piece in enumerate(order) if piece.source == 0] == [0, 1, 2, 3]


def test_part_of_a_shard_has_the_counts_that_were_planned():
    rng = np.random.default_rng(0)
    bins = rng.integers(0, 9, 200)
    counts = Piece(0, 0, keep=0.3).counts(np.bincount(bins))
    rows = choose_rows(bins, counts, rng)
    assert (len(set(rows)), np.bincount(bins[rows]).tolist()) == (60, counts.tolist())
