import time

import pytest

from shard_tools.ahead import map_ahead, thread_safe_cache


def test_threads_share_a_read_that_is_under_way():
    asked = []

    def read(key):
        asked.append(key)
        time.sleep(0.02)
        return key * 10

    keys = [0, 1, 2] * 8
    assert list(map_ahead(thread_safe_cache(read, 3), keys, 24)) == [key * 10 for key in keys]
    assert sorted(asked) == [0, 1, 2]


def test_failures_and_old_results_are_not_kept():
    asked = []

    def read(key):
        asked.append(key)
        if len(asked) == 1:
            raise OSError
        return key

    once = thread_safe_cache(read, 1)
    with pytest.raises(OSError):
        once(0)
    assert [once(key) for key in (0, 0, 1, 0)] == [0, 0, 1, 0]
    assert asked == [0, 0, 1, 0]
