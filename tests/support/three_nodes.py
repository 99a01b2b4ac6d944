"""Pack from a bucket and self-train into it on three nodes, undisturbed and then losing two. Run it in a new namespace.

    python -m tests.support.three_nodes FOLDER

FOLDER/s3/bucket/data holds the tones. The head only drives. A lost node is replaced, as an autoscaler would do.
"""

import os
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

import sstream
from sstream.recipe import training
from sstream.steps import decode
from sstream.train.loop import Trainer
from tests.support import s3, tones
from tests.support.nodes import HEAD, PORT, address_of, head_node, start_node

FIT = training.fit


def ask_to_be_killed(signal):
    """Name this node in the file `signal`, and hang, unless some node has done that before."""
    try:
        with Path(signal).open("x") as file:
            file.write(sys.modules["ray"].util.get_node_ip_address())
    except FileExistsError:
        return
    time.sleep(600)


@dataclass(frozen=True)
class DoomedJob(decode.DecodeJob):
    def rows(self, shard, numbers, elsewhere=None):
        if "/decode-" in str(self.layer.location):
            ask_to_be_killed(Path(os.environ["HOME"], "kill-decoding"))
        return super().rows(shard, numbers, elsewhere)


def doomed_fit(folder, inputs, runtime, group, title):
    update = Trainer._update

    def doomed_update(trainer, batches, epoch, share):
        if "initial" in title and epoch == 2 and group.is_main:
            ask_to_be_killed(Path(os.environ["HOME"], "kill-training"))
        return update(trainer, batches, epoch, share)

    Trainer._update = doomed_update
    FIT(folder, inputs, runtime, group, title)


def kill_when_asked(folder, nodes):
    for number, name in enumerate(["kill-decoding", "kill-training"], len(nodes) + 1):
        s3.wait_until(lambda file=folder / name: file.exists() and file.read_text(), 1200)
        nodes.pop((folder / name).read_text()).kill()
        nodes[address_of(number)] = start_node(folder, number)


def selftrain(folder, name):
    with sstream.Cluster(address=f"{HEAD}:{PORT}", train_workers=2) as cluster:
        with pytest.raises(sstream.InputError, match="cannot see"):
            sstream.pack(folder / "s3/bucket/data/dev", f"s3://bucket/{name}/unseen", cluster=cluster)
        speech = {
            role: sstream.pack(f"s3://bucket/data/{role}", f"s3://bucket/{name}/{role}", cluster=cluster)
            for role in tones.SPLITS
        }
        language = {"lexicon": folder / "s3/bucket/data/lexicon.txt", "lm": folder / "s3/bucket/data/lm.arpa"}
        sstream.selftrain(**speech, **language, out=f"s3://bucket/{name}/out", overrides=tones.QUICK, cluster=cluster)


def main(folder):
    with head_node(folder, cpus=0):
        nodes = {address_of(number): start_node(folder, number) for number in (1, 2)}
        selftrain(folder, "calm")
        decode.DecodeJob, training.fit = DoomedJob, doomed_fit
        threading.Thread(target=kill_when_asked, args=(folder, nodes), daemon=True).start()
        selftrain(folder, "rough")


if __name__ == "__main__":
    from tests.support import three_nodes  # Actors then find the doomed job under this name.

    three_nodes.main(Path(sys.argv[1]))
