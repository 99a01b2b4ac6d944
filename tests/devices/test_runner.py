"""The runner sorts, batches and overlaps its phases, and gives the rows in order."""

import threading

import numpy as np
import pytest

from sstream.runner.phases import Phases, Work, run_phases
from sstream.runner.runtime import Runtime


@pytest.mark.parametrize("sorts", [False, True])
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_rows_come_in_order_whatever_the_batches(sorts, is_elsewhere):
    seconds, batches = np.random.default_rng(0).uniform(1, 9, 100).tolist(), []

    class Doubling(Phases):
        sorts_by_length = sorts

        def forward(self, batch):
            batches.append(batch)
            return [2 * each for each in batch]

        def finish(self, output, number):
            return {"number": number, "twice": output}

    phases = Doubling(runtime=Runtime("cpu", batch_seconds=20))
    prepared = [Work(each, each, n) if n % 7 else {"number": n} for n, each in enumerate(seconds)]
    rows = list(run_phases(phases, prepared, phases.forward if is_elsewhere else None))
    assert rows == [{"number": n} | ({"twice": 2 * each} if n % 7 else {}) for n, each in enumerate(seconds)]
    assert all(sum(batch[:-1]) < 20 for batch in batches)
    assert all(batch == sorted(batch) for batch in batches) == sorts


def test_the_next_batch_is_prepared_and_the_last_finished_while_a_device_works():
    """The middle batch's forward phase ends only once both have happened."""
    prepared, finished = threading.Event(), threading.Event()

    class Waiting(Phases):
        def finish(self, output, context):
            finished.set()
            return {"value": output}

    def prepare():
        yield from (Work(0, 1), Work(1, 1))
        prepared.set()
        yield Work(2, 1)

    def forward(batch):
        assert batch != [1] or (prepared.wait(10) and finished.wait(10))
        return batch

    rows = run_phases(Waiting(runtime=Runtime("cpu", batch_seconds=1)), prepare(), forward)
    assert [row["value"] for row in rows] == [0, 1, 2]
