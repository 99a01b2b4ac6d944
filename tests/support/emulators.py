"""Emulators of Google Cloud Storage and Azure Blob Storage on loopback, each with an empty bucket named `bucket`."""

import base64
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.s3 import is_listening, wait_until

AZURE_KEY = base64.b64encode(bytes(range(64))).decode()


@contextmanager
def serving(program, arguments, folder, **environment):
    """Yield the port of a server. Its `arguments` have `{port}` in that place."""
    if not (path := shutil.which(program, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")):
        pytest.skip(f"needs {program}, which `make emulators` installs")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [path, *(argument.format(port=port) for argument in arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, env=os.environ | environment, start_new_session=True, **quiet) as server:
        try:
            wait_until(lambda: is_listening("127.0.0.1", port))
            yield port
        finally:
            os.killpg(server.pid, 9)


@pytest.fixture
def google_emulator(tmp_path, monkeypatch):
    arguments = "start", "--host=127.0.0.1", "--port={port}", "--in-memory", "--default-bucket=bucket"
    with serving("gcp-storage-emulator", arguments, tmp_path) as port:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
        yield


@pytest.fixture
def azure_emulator(tmp_path, monkeypatch):
    arguments = (
        "--blobHost=127.0.0.1",
        "--blobPort={port}",
        "--inMemoryPersistence",
        "--disableTelemetry",
        "--skipApiVersionCheck",
    )
    with serving("azurite-blob", arguments, tmp_path, AZURITE_ACCOUNTS=f"tests:{AZURE_KEY}") as port:
        from azure.storage.blob import ContainerClient

        connection = f"AccountName=tests;AccountKey={AZURE_KEY};BlobEndpoint=http://127.0.0.1:{port}/tests"
        ContainerClient.from_connection_string(connection, "bucket").create_container()
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        yield connection
