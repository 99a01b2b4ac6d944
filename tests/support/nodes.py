"""Ray nodes that share nothing but a network and an S3 server. Use it inside a new network namespace.

Each further node has its own network, processes, cache and temporary folder, and cannot see the files in FOLDER/s3.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import s3

HEAD, PORT = "10.99.0.1", 6399
RAY = [sys.executable, "-m", "ray.scripts.scripts", "start", "--disable-usage-stats", "--object-store-memory=100000000"]


def shell(line):
    subprocess.run(["sh", "-ec", line], check=True)


def address_of(number):
    return f"10.99.0.{number + 1}"


@contextmanager
def head_node(folder, cpus):
    """Start the S3 server and the head, and set this process's environment for them."""
    shell(f"ip link set lo up; ip link add lan type bridge; ip addr add {HEAD}/24 dev lan; ip link set lan up")
    shell("ip link set lan address 02:00:00:00:00:01")  # Otherwise it would change when a node's link vanishes.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    with s3.serve(folder / "s3", HEAD) as port, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        os.environ.update(s3.environment(HEAD, port), HOME=str(folder), SSTREAM_CACHE=str(folder / "head-cache"))
        os.environ.update(RAY_AUTH_MODE="disabled", RAY_TMPDIR=temporary, RAY_USAGE_STATS_ENABLED="0")
        os.environ.update(RAY_health_check_period_ms="500", RAY_health_check_timeout_ms="2000", RAY_worker_niceness="0")
        options = f"--port={PORT}", f"--node-ip-address={HEAD}", f"--num-cpus={cpus}", "--include-dashboard=false"
        subprocess.run([*RAY, "--head", *options], check=True)
        yield


def start_node(folder, number):
    """Start node `number`, counted from 1. Killing the returned process ends the whole node."""
    shell(f"ip link add port{number} type veth peer name node; ip link set port{number} master lan up")
    inside = (
        "until ip link show node >/dev/null 2>&1; do sleep 0.05; done;"
        f"ip link set lo up; ip addr add {address_of(number)}/24 dev node; ip link set node up;"
        f'mount -t tmpfs none {folder}/s3; mount -t tmpfs none $RAY_TMPDIR; exec "$@"'
    )
    ray = [*RAY, f"--address={HEAD}:{PORT}", f"--node-ip-address={address_of(number)}", "--num-cpus=1", "--block"]
    command = ["unshare", "--net", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", inside, "sh", *ray]
    node = subprocess.Popen(command, env=os.environ | {"SSTREAM_CACHE": str(folder / f"node{number}-cache")})
    s3.wait_until(lambda: Path(f"/proc/{node.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink())
    shell(f"ip link set node netns {node.pid}")
    return node
