"""Two Ray nodes and an S3 server, one node joining late and killed at work. Run it inside a new network namespace.

    python -m tests.support.two_nodes FOLDER

FOLDER/s3/bucket holds `model` and `corpus`. The second node has its own network, processes, cache and temporary
folder, and cannot see the bucket's files.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import s3

HEAD, NODE, PORT = "10.99.0.1", "10.99.0.2", 6399
RAY = [sys.executable, "-m", "ray.scripts.scripts", "start", "--disable-usage-stats", "--object-store-memory=100000000"]


def shell(line):
    subprocess.run(["sh", "-ec", line], check=True)


def start_node(folder, temporary):
    """A node whose only link leads to the head."""
    inside = (
        "until ip link show node >/dev/null 2>&1; do sleep 0.05; done;"
        f"ip link set lo up; ip addr add {NODE}/24 dev node; ip link set node up;"
        f'mount -t tmpfs none {folder}/s3; mount -t tmpfs none {temporary}; exec "$@"'
    )
    ray = [*RAY, f"--address={HEAD}:{PORT}", f"--node-ip-address={NODE}", "--num-cpus=1", "--block"]
    command = ["unshare", "--net", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", inside, "sh", *ray]
    node = subprocess.Popen(command, env=os.environ | {"SSTREAM_CACHE": str(folder / "node-cache")})
    s3.wait_until(lambda: Path(f"/proc/{node.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink())
    shell(f"ip link set node netns {node.pid}")
    return node


def main(folder):
    shell("ip link set lo up; ip link add head type veth peer name node")
    # The link vanishes with the second node, so the head also has its address on loopback.
    shell(f"ip addr add {HEAD}/32 dev lo; ip addr add {HEAD}/24 dev head; ip link set head up")
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    with s3.serve(folder / "s3", HEAD) as port, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        os.environ.update(s3.environment(HEAD, port), HOME=str(folder), SSTREAM_CACHE=str(folder / "head-cache"))
        os.environ.update(RAY_AUTH_MODE="disabled", RAY_TMPDIR=temporary, RAY_USAGE_STATS_ENABLED="0")
        os.environ.update(RAY_health_check_period_ms="500", RAY_health_check_timeout_ms="2000")
        head = [
            *RAY,
            "--head",
            f"--port={PORT}",
            f"--node-ip-address={HEAD}",
            "--num-cpus=1",
            "--include-dashboard=false",
        ]
        subprocess.run(head, check=True)
        job = [sys.executable, "-c", DRIVER, folder, "s3://bucket/model", "s3://bucket/corpus", "--layer=decoded"]
        driver = subprocess.Popen([*job, f"--ray-address={HEAD}:{PORT}"])
        s3.wait_until(lambda: (folder / f"busy-{HEAD}").exists() or driver.poll(), 120)
        assert driver.poll() is None
        node = start_node(folder, temporary)
        s3.wait_until((folder / f"stuck-{NODE}").exists, 120)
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
