"""The order of an epoch, as a pure function of the shards' sizes and a random generator."""

from collections.abc import Iterator, Sequence

import numpy as np


def interleave(counts: Sequence[int], rng: np.random.Generator) -> list[tuple[int, int]]:
    """Every (group, item), each group shuffled and spread evenly over the whole."""
    places = [
        ((rank + rng.random()) / count, group, item)
        for group, count in enumerate(counts)
        for rank, item in enumerate(rng.permutation(count).tolist())
    ]
    return [(group, item) for _, group, item in sorted(places)]


def mix_shards(sizes: Sequence[int], window: int, rng: np.random.Generator) -> Iterator[tuple[int, int, bool]]:
    """Every (shard, row, whether it is the shard's last), drawn evenly from at most `window` open shards."""
    waiting = iter(enumerate(sizes))
    pool: list[tuple[int, int]] = []
    rows_left: dict[int, int] = {}
    while True:
        while len(rows_left) < window and (opened := next(waiting, None)):
            shard, size = opened
            rows_left[shard] = size
            pool += [(shard, row) for row in range(size)]
        if not pool:
            return
        drawn = rng.integers(len(pool))
        pool[drawn], pool[-1] = pool[-1], pool[drawn]
        shard, row = pool.pop()
        rows_left[shard] -= 1
        if not rows_left[shard]:
            del rows_left[shard]
        yield shard, row, shard not in rows_left
