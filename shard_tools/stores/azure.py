"""Azure Blob Storage, through its SDK. Azure's error texts can quote a signature, so only their codes are passed on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import requests
from azure.core import exceptions
from azure.identity import DefaultAzureCredential
from azure.storage.blob import BlobPrefix, BlobProperties, ContainerClient

from shard_tools.errors import InputError
from shard_tools.stores import RequestError, StoredObject, upload_timeout
from shard_tools.stores.web import pooled

_PART_BYTES = 4 << 20
_ADVICE = (
    "set AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT_NAME with AZURE_STORAGE_ACCOUNT_KEY, "
    "AZURE_STORAGE_SAS_TOKEN or `az login`"
)


class Client:
    def __init__(self, root: str, stall_seconds: float) -> None:
        """`root` is `az://CONTAINER`, or `az://CONTAINER@ACCOUNT.blob.core.windows.net`."""
        self._stall_seconds = stall_seconds
        container, _, host = root.partition("://")[2].partition("@")
        options: dict[str, Any] = {"retry_total": 0, "session": pooled(requests.Session())}
        options |= dict.fromkeys(("connection_timeout", "read_timeout"), stall_seconds)
        options |= dict.fromkeys(("max_single_put_size", "max_block_size", "max_single_get_size"), _PART_BYTES)
        account = host.partition(".")[0] or _setting("ACCOUNT_NAME", "ACCOUNT")
        connection = _setting("CONNECTION_STRING")
        with _request():
            if connection and (not host or f"AccountName={account};" in f"{connection};"):
                self._container = ContainerClient.from_connection_string(connection, container, **options)
            elif account:
                url = _setting("ENDPOINT") or f"https://{host or f'{account}.blob.core.windows.net'}"
                self._container = ContainerClient(url, container, _credential(account), **options)
            else:
                raise InputError(f"no Azure account is named: {_ADVICE}")

    def look_up(self, key: str) -> None:
        with _request():
            _refuse_folder(self._container.get_blob_client(key).get_blob_properties())

    def read(self, key: str, start: int, end: int | None) -> Iterator[bytes]:
        wanted = (start, None if end is None else end - start) if start or end is not None else (None, None)
        with _request():
            download = self._container.download_blob(key, *wanted)
            _refuse_folder(download.properties)
            yield from download.chunks()

    def write(self, key: str, file: IO[bytes], size: int, if_absent: bool) -> None:
        timeout = upload_timeout(self._stall_seconds, min(size, _PART_BYTES))
        with _request():
            self._container.upload_blob(
                key, file, length=size, overwrite=not if_absent, connection_timeout=timeout, read_timeout=timeout
            )

    def delete(self, key: str) -> None:
        with _request():
            self._container.delete_blob(key)

    def objects(self, prefix: str, recursive: bool) -> Iterator[StoredObject]:
        with _request():
            for blob in (self._container.list_blobs if recursive else self._container.walk_blobs)(prefix, ["metadata"]):
                if isinstance(blob, BlobPrefix) or _is_folder(blob):
                    yield StoredObject(blob.name.rstrip("/") + "/")
                else:
                    yield StoredObject(blob.name, blob.size, blob.etag or "")


def _is_folder(blob: BlobProperties) -> bool:
    """With a hierarchical namespace, each folder also appears as an empty blob that has this mark."""
    return any(name.lower() == "hdi_isfolder" and value == "true" for name, value in (blob.metadata or {}).items())


def _refuse_folder(blob: BlobProperties) -> None:
    if _is_folder(blob):
        raise RequestError(404, "a folder")


def _setting(*names: str) -> str | None:
    return next(filter(None, (os.environ.get(f"AZURE_STORAGE_{name}") for name in names)), None)


def _credential(account: str) -> Any:
    if key := _setting("ACCOUNT_KEY", "ACCESS_KEY", "KEY"):
        return {"account_name": account, "account_key": key}
    if os.environ.get("AZURE_SKIP_SIGNATURE"):
        return None
    return _setting("SAS_TOKEN", "SAS_KEY") or DefaultAzureCredential()


@contextmanager
def _request() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (exceptions.ServiceRequestError, exceptions.ServiceResponseError, exceptions.IncompleteReadError) as error:
        raise RequestError(0, type(error).__name__) from None
    except (exceptions.AzureError, ValueError) as error:
        status, code = getattr(error, "status_code", None), getattr(error, "error_code", None)
        if code == "ContainerNotFound":
            raise InputError("the container does not exist") from None
        if status or type(error) is exceptions.HttpResponseError:
            raise RequestError(
                412 if code == "BlobAlreadyExists" else status or 0, str(getattr(code, "value", code))
            ) from None
        raise InputError(f"the Azure credentials cannot be used ({type(error).__name__}): {_ADVICE}") from None
