"""Locations in object stores and on web servers."""

from __future__ import annotations

import io
import os
import posixpath
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from random import SystemRandom
from typing import IO, TypeVar
from urllib.parse import quote, unquote, urlsplit

from shard_tools.errors import AccessDeniedError, InputError, MissingFileError, StorageError
from shard_tools.stores import NOT_IMPLEMENTED, SCHEMES, RequestError, Store, StoredObject, store_for

_STALL_SHARE = 0.25  # a connection that is silent for this share of the deadline is dropped
_SECRETS = re.compile(r"(?<=://)(?<!az://)[^/@\s]*@|\?[^\s)\"']+")
_S3_HOST = r"s3(?:[.-][a-z0-9-]+)*\.amazonaws\.com"
# The https addresses of buckets, each with the bucket's own URL.
_BUCKET_ADDRESSES = {
    rf"https://{_S3_HOST}/([^/]+)(.*)": r"s3://\1\2",
    rf"https://([^/@]+)\.{_S3_HOST}(/.*|)": r"s3://\1\2",
    r"https://storage\.(?:googleapis|cloud\.google)\.com/([^/]+)(.*)": r"gs://\1\2",
    r"https://([^/@]+)\.storage\.googleapis\.com(/.*|)": r"gs://\1\2",
    r"https://([^/@]+\.blob\.core\.windows\.net)/([^/]+)(.*)": r"az://\2@\1\3",
}
_CREDENTIAL_PLACES = {"s3": ("AWS_", "~/.aws"), "gs": ("GOOGLE_", "~/.config/gcloud"), "az": ("AZURE_", "~/.azure")}

Result = TypeVar("Result")


def redact(text: str) -> str:
    """Remove the passwords and query strings that URLs can contain."""
    return _SECRETS.sub("", text)


@dataclass(frozen=True, repr=False)
class Url:
    """A `Location` for the object `key` in the bucket or on the server `root`.

    A key in a bucket is taken letter for letter, as the clouds' own tools take it. On a server, it is percent-encoded.
    """

    root: str
    key: str

    @classmethod
    def parse(cls, url: str) -> Url:
        scheme, _, rest = _as_bucket_url(url).partition("://")
        bucket, _, key = rest.partition("/")
        if scheme.lower() not in SCHEMES or not bucket:
            raise InputError(f"{redact(url)} is not a location: use a path, or {', '.join(s + '://' for s in SCHEMES)}")
        if scheme.lower().startswith("http"):
            parts = urlsplit(url)
            return cls(parts._replace(path="", fragment="").geturl(), parts.path.strip("/"))
        if re.search(r"[?&](sig|X-Amz-Signature|X-Goog-Signature)=", rest) or ":" in bucket:
            raise InputError(f"a URL of {scheme}:// takes no credentials: give the signed https address instead")
        return cls(f"{scheme.lower()}://{bucket}", key.strip("/"))

    def __repr__(self) -> str:
        return f"{redact(self.root)}/{self.key}"

    def __truediv__(self, name: str) -> Url:
        return Url(self.root, f"{self.key}/{self._encode(name)}".lstrip("/"))

    def resolve(self, path: str) -> Url:
        return Url(self.root, posixpath.normpath(posixpath.join("/", self.key, self._encode(path))).strip("/"))

    def exists(self) -> bool:
        try:
            return bool(self.key) and self._retry(lambda store: store.look_up(self.key)) is None
        except MissingFileError:
            return False

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """Read a range of bytes. After a failure, the retry continues from the last byte received."""
        received = bytearray()

        def read_rest(store: Store) -> None:
            start, end = offset + len(received), None if size is None else offset + size
            try:
                for piece in store.read(self.key, start, end) if start != end else ():
                    received.extend(piece)
            except RequestError as error:
                if error.status != 416:  # which only means that the file ends before `start`
                    raise

        self._retry(read_rest, progress=lambda: len(received))
        return bytes(received)

    def write(self, data: bytes) -> None:
        self.upload(io.BytesIO(data))

    def upload(self, file: IO[bytes]) -> None:
        """Replace the object with all of an open file."""
        self._check_writable()
        size = file.seek(0, os.SEEK_END)
        self._retry(lambda store: store.write(self.key, _rewound(file), size, if_absent=False))

    def create(self, data: bytes) -> bool:
        """Write the object unless it exists, and return whether this call wrote it.

        Some servers ignore conditional writes, so existence is checked first. On such a server the last writer wins a
        race, and its files are the ones that count. A server that refuses them, as Backblaze B2 does, gets a claim.
        """

        def write_if_absent(store: Store) -> bool | None:
            try:
                store.write(self.key, io.BytesIO(data), len(data), if_absent=True)
            except RequestError as error:
                if error.status == 412:
                    return False
                if error.status == NOT_IMPLEMENTED:
                    return None
                raise
            return True

        self._check_writable()
        is_written = not self.exists() and self._retry(write_if_absent)
        return self._create_under_claim(data) if is_written is None else is_written

    def _create_under_claim(self, data: bytes) -> bool:
        """Do what `create` does with plain writes, in a store whose listings show every finished write.

        A writer stores a claim beside the object, and then lists the claims. Of two writers, at least one sees the
        other, so only one at a time sees none and goes on. The others withdraw, and try again after a random pause.
        A claim that is seen for longer than a request may take was left by a writer that died.
        """
        folder, name = posixpath.split(self.key)
        prefix, first_seen, pause = posixpath.join(folder, f".{name}."), dict[str, float](), 0.1
        while not self.exists():
            claim = Url(self.root, f"{prefix}{uuid.uuid4().hex}.draft")
            try:
                claim.write(b"")
                listed = self._retry(lambda store: [*store.objects(prefix, True)])
                rivals = {each.key for each in listed if each.key.endswith(".draft")} - {claim.key}
                if not rivals and not self.exists():
                    self.write(data)
                    return True
            finally:
                claim.delete()
            for rival in rivals:
                if time.monotonic() - first_seen.setdefault(rival, time.monotonic()) > _deadline_seconds():
                    Url(self.root, rival).delete()
            time.sleep(SystemRandom().uniform(0, pause))
            pause = min(2 * pause, 5)
        return False

    def delete(self) -> None:
        self._check_writable()
        with suppress(MissingFileError):
            if self.key:
                self._retry(lambda store: store.delete(self.key))

    def children(self) -> list[str]:
        return sorted({entry.key.rstrip("/") for entry in self.objects(recursive=False)})

    def objects(self, recursive: bool) -> list[StoredObject]:
        """Return what lies in this folder, with keys that are relative to it. A web server lists nothing."""
        prefix = f"{self.key}/".lstrip("/")
        try:
            found = self._retry(lambda store: [*store.objects(prefix, recursive)])
        except MissingFileError:
            return []
        return [entry._replace(key=entry.key.removeprefix(prefix)) for entry in found if entry.key != prefix]

    @property
    def is_web(self) -> bool:
        return self.root.startswith("http")

    def _encode(self, name: str) -> str:
        return quote(name) if self.is_web else name

    def _check_writable(self) -> None:
        if self.is_web:
            raise InputError(f"{self} is read-only: write to a path or a bucket. A layer need not be in its corpus")

    def _retry(self, request: Callable[[Store], Result], progress: Callable[[], int] = int) -> Result:
        """Call `request` until it succeeds, is refused, or goes on failing for `SSTREAM_DEADLINE_SECONDS`."""
        seconds = _deadline_seconds()
        deadline, pause, reached = 0.0, 0.05, None
        while True:
            try:
                return request(store_for(self.root, seconds * _STALL_SHARE))
            except InputError as error:
                raise InputError(f"{self} cannot be opened: {error}") from None
            except RequestError as error:
                if error.status == 404:
                    raise MissingFileError(f"{self} is missing") from None
                if progress() != reached:
                    deadline, pause, reached = time.monotonic() + seconds, 0.05, progress()
                if not error.is_transient or time.monotonic() + pause > deadline:
                    kind = AccessDeniedError if error.status == 403 else StorageError
                    raise kind(f"{self} cannot be reached: {redact(str(error))[:400]}") from None
            time.sleep(pause)
            pause = min(2 * pause, 10)


def _rewound(file: IO[bytes]) -> IO[bytes]:
    """Return a reader of its own for each attempt, since a client may close the one that it is given."""
    if isinstance(file, io.BytesIO):
        return io.BytesIO(file.getvalue())
    reader = os.fdopen(file.fileno(), "rb", closefd=False)
    reader.seek(0)
    return reader


def _deadline_seconds() -> float:
    return float(os.environ.get("SSTREAM_DEADLINE_SECONDS", 120))


def _as_bucket_url(url: str) -> str:
    """Turn a bucket's https address into its own URL, if it is not signed and this user has settings for that cloud.

    Any other address is read as a web page is, which serves for public buckets.
    """
    for address, template in _BUCKET_ADDRESSES.items():
        if "?" not in url and (match := re.fullmatch(address, url)):
            prefix, folder = _CREDENTIAL_PLACES[template[:2]]
            if any(name.startswith(prefix) for name in os.environ) or Path(folder).expanduser().exists():
                return unquote(match.expand(template))
    return url
