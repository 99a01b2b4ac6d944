"""Locations in object stores and on web servers, through obstore."""

from __future__ import annotations

import configparser
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.http_range import stream_range
from shard_tools.store_library import store_library

SCHEMES = ("s3", "gs", "az", "http", "https")

_PIECE_BYTES = 1 << 16
_STALL_SHARE = 0.25  # a connection that is silent for this share of the deadline is dropped
_LOOSE_RANGES: set[str] = set()  # the roots whose servers have answered a range with status 200
_AWS_ROLE_VARIABLES = ("AWS_WEB_IDENTITY", "AWS_CONTAINER", "AWS_SKIP_SIGNATURE")
_SECRETS = re.compile(r"(?<=://)[^/@\s]*@|\?[^\s)\"']+|<(\w*(?:Key|Token|Sign|Canonical)\w*)>.*?</\1>", re.DOTALL)

Result = TypeVar("Result")


def redact(text: str) -> str:
    """Remove the passwords, query strings and signatures that URLs and servers' replies can contain."""
    return _SECRETS.sub("", text)


@dataclass(frozen=True, repr=False)
class Url:
    """A `Location` for the object `key` in the bucket or on the server `root`."""

    root: str
    key: str

    @classmethod
    def parse(cls, url: str) -> Url:
        parts = urlsplit(url)
        if parts.scheme not in SCHEMES or not parts.netloc:
            raise InputError(f"{redact(url)} is not a location: use a path, or {', '.join(s + '://' for s in SCHEMES)}")
        return cls(parts._replace(path="", fragment="").geturl(), parts.path.strip("/"))

    def __repr__(self) -> str:
        return f"{redact(self.root)}/{self.key}"

    def __truediv__(self, name: str) -> Url:
        return Url(self.root, f"{self.key}/{name}".lstrip("/"))

    def resolve(self, path: str) -> Url:
        return Url(self.root, posixpath.normpath(f"/{self.key}/{path}").strip("/"))

    def exists(self) -> bool:
        try:
            self._retry(lambda store: store.head(self.key))
        except MissingFileError:
            return False
        return True

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """Read a range of bytes. After a failure, the retry continues from the last byte received."""
        received = bytearray()

        def read_rest(store: Any) -> None:
            start, end = offset + len(received), None if size is None else offset + size
            if start != end:
                for piece in self._stream(store, start, end):
                    received.extend(piece)

        self._retry(read_rest, progress=lambda: len(received))
        return bytes(received)

    def write(self, data: bytes) -> None:
        self._check_writable()
        self._retry(lambda store: store.put(self.key, data, use_multipart=len(data) > 1 << 26))

    def create(self, data: bytes) -> bool:
        """Write the object unless it exists, and return whether this call wrote it.

        Some servers ignore conditional writes, so existence is checked first. On such a server the last writer wins a
        race, and its files are the ones that count.
        """

        def put_if_absent(store: Any) -> bool:
            try:
                store.put(self.key, data, mode="create")
            except store_library().exceptions.AlreadyExistsError:
                return False
            return True

        self._check_writable()
        return not self.exists() and self._retry(put_if_absent)

    def delete(self) -> None:
        self._check_writable()
        if self.exists():
            self._retry(lambda store: store.delete(self.key))

    def children(self) -> list[str]:
        if self._is_web:
            return []
        try:
            found = self._retry(lambda store: store.list_with_delimiter(self.key))
        except MissingFileError:
            return []
        paths = [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    @property
    def _is_web(self) -> bool:
        return self.root.startswith("http")

    def _stream(self, store: Any, start: int, end: int | None) -> Iterable[bytes]:
        if not start and end is None:
            return store.get(self.key).stream(_PIECE_BYTES)
        if self.root not in _LOOSE_RANGES:
            try:
                options: Any = {"range": {"offset": start} if end is None else (start, end)}
                return store.get(self.key, options=options).stream(_PIECE_BYTES)
            except store_library().exceptions.BaseError as error:
                if not re.search("non-partial response|Range request not supported", str(error)):
                    raise
                _LOOSE_RANGES.add(self.root)
        if self._is_web:
            url = urlsplit(self.root)._replace(path=f"/{quote(unquote(self.key))}").geturl()
        else:
            url = store_library().sign(store, "GET", self.key, timedelta(hours=1))
        return stream_range(url, start, end, _deadline_seconds() * _STALL_SHARE)

    def _check_writable(self) -> None:
        if self._is_web:
            raise InputError(f"{self} is read-only: write to a path or a bucket. A layer need not be in its corpus")

    def _retry(self, request: Callable[[Any], Result], progress: Callable[[], int] = int) -> Result:
        """Call `request` until it succeeds, fails permanently, or makes no progress for `SSTREAM_DEADLINE_SECONDS`."""
        seconds, exceptions = _deadline_seconds(), store_library().exceptions
        permanent = PermissionError, ValueError, exceptions.PermissionDeniedError, exceptions.UnauthenticatedError
        settings = tuple(item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_", "AZURE_")))
        store = _client(self.root, os.getpid(), seconds, settings)
        deadline, pause, reached = time.monotonic() + seconds, 0.05, progress()
        while True:
            try:
                return request(store)
            except (FileNotFoundError, exceptions.NotFoundError):
                raise MissingFileError(f"{self} is missing") from None
            except (exceptions.BaseError, OSError, ValueError) as error:
                if progress() > reached:
                    deadline, pause, reached = time.monotonic() + seconds, 0.05, progress()
                cause = redact(str(error).split("\n\nDebug source")[0])
                refused = isinstance(error, permanent) or re.search(r"status code: 4(?!08|29)\d\d", cause)
                if refused or time.monotonic() + pause > deadline:
                    raise StorageError(f"{self} cannot be reached: {' '.join(cause.split())[:400]}") from None
            time.sleep(pause)
            pause = min(2 * pause, 10)


def _deadline_seconds() -> float:
    return float(os.environ.get("SSTREAM_DEADLINE_SECONDS", 120))


@cache
def _client(root: str, process: int, seconds: float, settings: tuple[tuple[str, str], ...]) -> Any:
    """Return an obstore client. One is cached per set of credentials and per process, as no client survives a fork."""
    stall = timedelta(seconds=seconds * _STALL_SHARE)
    options: Any = {"allow_http": True, "connect_timeout": stall, "read_timeout": stall, "timeout": timedelta(hours=6)}
    extra = _aws_profile(dict(settings)) if root.startswith("s3") else {}
    try:
        return store_library().store.from_url(root, client_options=options, retry_config={"max_retries": 0}, **extra)
    except store_library().exceptions.BaseError as error:
        raise InputError(f"{redact(root)} cannot be opened: {redact(str(error).splitlines()[0])}") from None


def _aws_profile(environment: dict[str, str]) -> dict[str, Any]:
    """Return the settings in the files under ~/.aws that the environment lacks. obstore reads only the environment."""
    name = environment.get("AWS_PROFILE", "default")
    profile: dict[str, str] = {}
    for variable, file in ("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials"):
        parser = configparser.RawConfigParser(strict=False)
        path = Path(environment.get(variable, f"~/.aws/{file}")).expanduser()
        try:
            parser.read(path)
        except (configparser.Error, UnicodeError):
            raise InputError(f"{path} is not an AWS settings file") from None
        for section in filter(parser.has_section, (name, f"profile {name}")):
            profile.update(parser[section])
    wanted = []
    if "AWS_ACCESS_KEY_ID" not in environment:
        wanted += ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"]
        has_role = any(key.startswith(_AWS_ROLE_VARIABLES) for key in environment)
        metadata_disabled = environment.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
        if "aws_access_key_id" not in profile and not has_role and metadata_disabled:
            raise InputError(
                "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
            )
    if not {"AWS_REGION", "AWS_DEFAULT_REGION"} & environment.keys():
        wanted.append("region")
    if not any(key.startswith("AWS_ENDPOINT") for key in environment):
        wanted.append("endpoint_url")
    return {key: profile[key] for key in wanted if key in profile}
