import pytest

from shard_tools.errors import InputError
from sstream.cluster.agenda import Agenda


def work_through(agenda, dies):
    done = []
    while agenda.left:
        task = agenda.waiting.popleft()
        if dies(task):
            agenda.died(task)
        else:
            agenda.finished(task)
            done += [task.shard] * (task.probe is None)
    return done


def test_only_the_utterances_that_kill_every_time_are_blamed(tone_corpus):
    agenda, bad, unlucky = Agenda(tone_corpus.shards), tone_corpus.shards[1], [2]

    def dies(task):
        if task.shard != bad:
            return False
        if task.probe in unlucky:
            return unlucky.pop()
        return task.probe in (0, 3) or (task.probe is None and agenda.crashed[bad] != {0, 3})

    assert work_through(agenda, dies) == list(tone_corpus.shards)
    assert agenda.crashed == {bad: {0, 3}}


def test_a_shard_that_kills_only_as_a_whole_ends_the_job(tone_corpus):
    with pytest.raises(InputError, match=r"shard 000000 killed 5 actors"):
        work_through(Agenda(tone_corpus.shards), lambda task: task.probe is None)
