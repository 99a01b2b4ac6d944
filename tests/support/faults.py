"""A decoding job that kills its own actor when told to."""

import os
import signal
import sys
import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path

from shard_tools.storage import LocalPath
from sstream.steps import decode
from sstream.steps.decode import DecodeJob
from tests.support.s3 import wait_until


def die():
    os.kill(os.getpid(), signal.SIGKILL)


@dataclass(frozen=True)
class FaultyJob(DecodeJob):
    """`faults` maps an utterance to "once", "always", "before commit" or "hang". `log` gets a file for each attempt."""

    log: Path = Path()
    faults: dict = field(default_factory=dict)

    def rows(self, shard, numbers, elsewhere=None):
        (self.log / f"attempt-{shard.name}-{uuid.uuid4().hex}").touch()
        utterances = self.layer.corpus.utterances(shard)
        for number, row in zip(numbers, super().rows(shard, numbers, elsewhere), strict=True):
            fault, marker = self.faults.get(utterances[number].id), self.log / f"struck-{utterances[number].id}"
            if fault == "always" or (fault and not marker.exists()):
                marker.write_text(str(os.getpid()))
                if fault == "before commit":
                    LocalPath.create = lambda self, data: die()
                elif fault == "hang":
                    time.sleep(120)
                else:
                    die()
            yield row


@dataclass(frozen=True)
class RelayJob(DecodeJob):
    """The first node to get a shard waits for the other's death. That one does a shard, and hangs in its next."""

    folder: Path = Path()

    def rows(self, shard, numbers, elsewhere=None):
        node = sys.modules["ray"].util.get_node_ip_address()
        others = [path for path in self.folder.glob("busy-*") if path.name != f"busy-{node}"]
        if others and (self.folder / f"busy-{node}").exists() and not (self.folder / "killed").exists():
            (self.folder / f"stuck-{node}").touch()
            time.sleep(300)
        (self.folder / f"busy-{node}").touch()
        if not others:
            wait_until((self.folder / "killed").exists, 240)
        yield from super().rows(shard, numbers, elsewhere)


def inject(set_attribute, log, faults):
    log.mkdir(exist_ok=True)
    set_attribute(decode, "DecodeJob", lambda *arguments: FaultyJob(*arguments, log, faults))


def attempts(log):
    return sorted(path.name.split("-")[1] for path in log.glob("attempt-*"))


def layer_files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
