"""Google Cloud Storage, through its SDK."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import urllib3
from google.api_core.exceptions import GoogleAPICallError
from google.auth.exceptions import GoogleAuthError, TransportError
from google.cloud import storage

from shard_tools.errors import InputError
from shard_tools.stores import RequestError, StoredObject, upload_timeout
from shard_tools.stores.web import pooled

_UPLOAD_PART_BYTES = 8 << 20
_PAYING = (
    "this is a requester-pays bucket. Set GOOGLE_BILLING_PROJECT to the project that is to be charged for the requests "
    "and the data"
)


class Client:
    def __init__(self, root: str, stall_seconds: float) -> None:
        self._stall_seconds, self._options = stall_seconds, {"timeout": stall_seconds, "retry": None}
        with _request():
            if file := os.environ.get("GOOGLE_SERVICE_ACCOUNT") or os.environ.get("GOOGLE_SERVICE_ACCOUNT_PATH"):
                client = storage.Client.from_service_account_json(file)
            elif key := os.environ.get("GOOGLE_SERVICE_ACCOUNT_KEY"):
                client = storage.Client.from_service_account_info(json.loads(key))
            elif os.environ.get("STORAGE_EMULATOR_HOST") or os.environ.get("GOOGLE_SKIP_SIGNATURE"):
                client = storage.Client.create_anonymous_client()
            else:
                client = storage.Client(project=None)
        pooled(client._http)
        self._bucket = client.bucket(root.partition("://")[2], os.environ.get("GOOGLE_BILLING_PROJECT") or None)

    def look_up(self, key: str) -> None:
        with _request():
            self._bucket.blob(key).reload(**self._options)

    def read(self, key: str, start: int, end: int | None) -> Iterator[bytes]:
        received = io.BytesIO()
        wanted = {"start": start, "end": None if end is None else end - 1} if start or end is not None else {}
        try:
            with _request():
                self._bucket.blob(key).download_to_file(received, **wanted, checksum=None, **self._options)
        except RequestError:
            yield received.getvalue()  # The retry continues after it.
            raise
        yield received.getvalue()

    def write(self, key: str, file: IO[bytes], size: int, if_absent: bool) -> None:
        blob = self._bucket.blob(key, chunk_size=_UPLOAD_PART_BYTES)
        timeout = upload_timeout(self._stall_seconds, size)
        with _request():
            blob.upload_from_file(
                file, size=size, if_generation_match=0 if if_absent else None, timeout=timeout, retry=None
            )

    def delete(self, key: str) -> None:
        with _request():
            self._bucket.blob(key).delete(**self._options)

    def objects(self, prefix: str, recursive: bool) -> Iterator[StoredObject]:
        with _request():
            blobs = self._bucket.list_blobs(prefix=prefix, delimiter=None if recursive else "/", **self._options)
            yield from (StoredObject(blob.name, blob.size, blob.md5_hash or blob.etag or "") for blob in blobs)
            yield from map(StoredObject, blobs.prefixes)


@contextmanager
def _request() -> Iterator[None]:
    try:
        yield
    except GoogleAPICallError as error:
        advice = f": {_PAYING}" if "requester pays" in error.message.lower() else ""
        raise RequestError(int(error.code or 0), type(error).__name__ + advice) from None
    except (TransportError, urllib3.exceptions.HTTPError, OSError) as error:
        raise RequestError(0, str(error)) from None
    except (GoogleAuthError, ValueError) as error:
        advice = "set GOOGLE_APPLICATION_CREDENTIALS, or run `gcloud auth application-default login`"
        raise InputError(f"the Google credentials cannot be used ({type(error).__name__}): {advice}") from None
