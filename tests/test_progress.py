import pytest

from sstream import progress


@pytest.mark.parametrize("before", [None, 6])
def test_the_time_left_counts_only_the_work_of_this_run(before, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.Progress("Training", 10, done=before) as training:
        training.update(6)
        now[0] = 60
        training.update(7)
    assert "Training: 70%, 0:03:00 left" in capsys.readouterr().err
