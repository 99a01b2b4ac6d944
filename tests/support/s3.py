"""A real S3 server over a folder, and a proxy that spoils its responses."""

import http.client
import http.server
import math
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

KEY, SECRET = "test-key", "test-secret-never-shown"


def environment(host, port):
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://{host}:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def is_listening(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextmanager
def serve(folder, host="127.0.0.1"):
    """Yields the port of a server with the bucket `bucket`."""
    (folder / "bucket").mkdir(parents=True, exist_ok=True)
    with socket.socket() as free:
        free.bind((host, 0))
        port = free.getsockname()[1]
    rclone = Path(sys.executable).with_name("rclone")
    command = [rclone, "serve", "s3", folder, f"--addr={host}:{port}", f"--auth-key={KEY},{SECRET}", "--config=", "-q"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    with subprocess.Popen(command, env=clean, stderr=subprocess.DEVNULL, start_new_session=True) as server:
        try:
            wait_until(lambda: is_listening(host, port))
            yield port
        finally:
            os.killpg(server.pid, 9)


class Proxy(http.server.ThreadingHTTPServer):
    """Each request takes the next of `faults`: "cut", "stall", "reset", an HTTP status, or one with an S3 error code.

    `ranges` logs the reads.
    """

    request_queue_size = 256

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.faults, self.ranges = upstream, [], []
        self.refusal = lambda headers: None  # gives the fault for a request when `faults` is empty
        self.delay = 0.0  # seconds added to each request
        self.upload_rate = None  # bytes a second
        self.range_status = 200  # as rclone answers; S3 itself says 206
        self.closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    def relay(self):
        body, size = b"", int(self.headers.get("Content-Length", 0))
        while len(body) < size and (piece := self.rfile.read(min(size - len(body), 1 << 20))):
            body += piece
            time.sleep(len(piece) / (self.server.upload_rate or math.inf))
        fault = self.server.faults.pop(0) if self.server.faults else self.server.refusal(self.headers)
        self.server.ranges.append(self.headers.get("Range"))
        time.sleep(self.server.delay)
        if fault == "reset":
            return
        if isinstance(fault, int):
            self.send_error(fault)
            return
        if isinstance(fault, tuple):
            reply = f"<Error><Code>{fault[1]}</Code></Error>".encode()
            self.send_response_only(fault[0])
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)
            return
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        upstream.request(self.command, self.path, body, dict(self.headers))
        response = upstream.getresponse()
        data = response.read()
        upstream.close()
        self.send_response_only(self.server.range_status if response.getheader("Content-Range") else response.status)
        for name, value in response.getheaders():
            if name != "Transfer-Encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data[: len(data) // 2] if fault else data)
        if fault == "stall":
            self.server.closing.wait(30)

    do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = relay

    def log_message(self, *arguments):
        pass
