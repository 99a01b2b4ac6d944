"""A user's own network. With `DIE_AT` in the environment, its process is killed in that batch."""

import itertools
import os
import signal

from torch import nn

_calls = itertools.count(1)


class Recurrent(nn.Module):
    context = 1

    def __init__(self, inputs, outputs, width=8):
        super().__init__()
        self.first = nn.Conv1d(inputs, width, 3)
        self.gru = nn.GRU(width, width, batch_first=True)
        self.last = nn.Sequential(nn.Dropout(0.1), nn.Linear(width, outputs))

    def forward(self, features):
        if str(next(_calls)) == os.environ.get("DIE_AT"):
            os.kill(os.getpid(), signal.SIGKILL)
        return self.last(self.gru(self.first(features.mT).mT)[0])
