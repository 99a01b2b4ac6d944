"""Two Ray nodes and an S3 server, one node joining late and killed at work. Run it inside a new network namespace.

    python -m tests.support.two_nodes FOLDER

FOLDER/s3/bucket holds `model` and `corpus`.
"""

import subprocess
import sys
from pathlib import Path

from tests.support import s3
from tests.support.nodes import HEAD, PORT, address_of, head_node, start_node


def main(folder):
    with head_node(folder, cpus=1):
        job = [sys.executable, "-c", DRIVER, folder, "s3://bucket/model", "s3://bucket/corpus", "--layer=decoded"]
        driver = subprocess.Popen([*job, f"--ray-address={HEAD}:{PORT}"])
        s3.wait_until(lambda: (folder / f"busy-{HEAD}").exists() or driver.poll(), 120)
        assert driver.poll() is None
        node = start_node(folder, 1)
        s3.wait_until((folder / f"stuck-{address_of(1)}").exists, 120)
        node.kill()
        (folder / "killed").touch()
        sys.exit(driver.wait(100))


DRIVER = """
import pathlib, runpy, sys
from sstream.steps import decode
from tests.support.faults import RelayJob
folder = pathlib.Path(sys.argv.pop(1))
decode.DecodeJob = lambda *arguments: RelayJob(*arguments, folder)
runpy.run_path("jobs/decode.py", run_name="__main__")
"""

if __name__ == "__main__":
    main(Path(sys.argv[1]))
