"""Amazon S3 and the servers that speak its protocol, through boto3."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import IO, Any

import boto3
import botocore
import urllib3
from boto3.s3.transfer import TransferConfig
from botocore import exceptions
from botocore.config import Config
from botocore.handlers import add_expect_header

from shard_tools.errors import InputError
from shard_tools.stores import (
    BUFFERED_BYTES,
    CONNECTIONS,
    PIECE_BYTES,
    RequestError,
    StoredObject,
    range_header,
    upload_timeout,
    within_range,
)

_SMALL_BYTES, _MULTIPART_BYTES = 1 << 16, 1 << 28
_TRANSIENT = "RequestTimeout", "OperationAborted", "ConditionalRequestConflict", "IncompleteBody"
_NO_REPLY = exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError
_ADVICE = {
    301: "the bucket is in another region. Set AWS_REGION to it, and unset AWS_ENDPOINT_URL if that names a region",
    403: "check the credentials, and that they allow listing the bucket. If it is a requester-pays bucket, "
    "set AWS_REQUEST_PAYER=requester, and your AWS account is charged for the requests and the data",
}


class Client:
    def __init__(self, root: str, stall_seconds: float) -> None:
        self._name, self._stall_seconds = root.partition("://")[2], stall_seconds
        pays = os.environ.get("AWS_REQUEST_PAYER", "").lower() in ("requester", "1", "true")
        self._payer = {"RequestPayer": "requester"} if pays else {}
        self._bucket = {"Bucket": self._name, **self._payer}
        self._is_anonymous = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true")
        with _request():
            self._session = boto3.Session(region_name=os.environ.get("AWS_REGION"))
            if not self._is_anonymous and self._session.get_credentials() is None:
                raise InputError(
                    "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE. "
                    "For a public bucket, set AWS_SKIP_SIGNATURE=true"
                )
            self._client = self._connect(upload_timeout(stall_seconds, 0))

    def look_up(self, key: str) -> None:
        with _request():
            self._client.head_object(**self._bucket, Key=key)

    def read(self, key: str, start: int, end: int | None) -> Iterator[bytes]:
        wanted = {"Range": range_header(start, end)} if start or end is not None else {}
        with _request():
            reply = self._client.get_object(**self._bucket, Key=key, **wanted)
            with closing(reply["Body"]) as body:
                yield from within_range(
                    body.iter_chunks(PIECE_BYTES), start if "ContentRange" in reply else 0, start, end
                )

    def write(self, key: str, file: IO[bytes], size: int, if_absent: bool) -> None:
        condition = {"IfNoneMatch": "*"} if if_absent else {}
        with _request():
            client = self._client if size <= _SMALL_BYTES else self._patient_client
            if size > _MULTIPART_BYTES and not if_absent:
                parts = TransferConfig(multipart_chunksize=_MULTIPART_BYTES // 4)
                client.upload_fileobj(file, self._name, key, dict(self._payer), Config=parts)
            else:
                client.put_object(**self._bucket, Key=key, Body=file, **condition)

    def delete(self, key: str) -> None:
        self.look_up(key)  # A store that keeps versions would record the deletion of a missing object.
        with _request():
            self._client.delete_object(**self._bucket, Key=key)

    def objects(self, prefix: str, recursive: bool) -> Iterator[StoredObject]:
        options = {**self._bucket, "Prefix": prefix} | ({} if recursive else {"Delimiter": "/"})
        with _request():
            for page in self._client.get_paginator("list_objects_v2").paginate(**options):
                yield from (StoredObject(entry["Prefix"]) for entry in page.get("CommonPrefixes", ()))
                for entry in page.get("Contents", ()):
                    yield StoredObject(entry["Key"], entry["Size"], entry.get("ETag", ""))

    @cached_property
    def _patient_client(self) -> Any:
        return self._connect(upload_timeout(self._stall_seconds, BUFFERED_BYTES))

    def _connect(self, timeout: float) -> Any:
        config = Config(
            connect_timeout=timeout,  # It also holds while a request is sent.
            read_timeout=timeout,
            retries={"total_max_attempts": 1},
            max_pool_connections=CONNECTIONS,
            signature_version=botocore.UNSIGNED if self._is_anonymous else None,
            # Many other servers refuse the newer checksums, and every read is checked against its hash anyway.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        client = self._session.client("s3", endpoint_url=os.environ.get("AWS_ENDPOINT"), config=config)
        client.meta.events.unregister("before-call.s3", add_expect_header)  # It costs a round trip for each write.
        return client


@contextmanager
def _request() -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        status, code = error.response["ResponseMetadata"].get("HTTPStatusCode", 0), error.response["Error"].get("Code")
        if code == "NoSuchBucket":
            raise InputError("the bucket does not exist") from None
        advice = f": {_ADVICE[status]}" if status in _ADVICE else ""
        raise RequestError(status, f"{code}{advice}", status == 409 or code in _TRANSIENT) from None
    except (*_NO_REPLY, urllib3.exceptions.HTTPError, OSError) as error:
        raise RequestError(0, str(error)) from None
    except (exceptions.BotoCoreError, ValueError) as error:
        raise InputError(f"the AWS settings cannot be used: {error}") from None
