"""Web servers, which can only be read. A query string, such as a signature, goes with every request."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import requests

from shard_tools.stores import CONNECTIONS, PIECE_BYTES, RequestError, StoredObject, range_header, within_range


def pooled(session: requests.Session) -> requests.Session:
    """Let the session keep a connection for each of the threads that read ahead."""
    for scheme in "http://", "https://":
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=CONNECTIONS))
    return session


class Client:
    def __init__(self, root: str, stall_seconds: float) -> None:
        self._root, self._stall_seconds, self._session = urlsplit(root), stall_seconds, pooled(requests.Session())

    def look_up(self, key: str) -> None:
        """A signature is only valid for GET, so one byte is read."""
        try:
            with self._get(key, 0, 1):
                pass
        except RequestError as error:
            if error.status != 416:  # The file is empty.
                raise

    def read(self, key: str, start: int, end: int | None) -> Iterator[bytes]:
        with self._get(key, start, end) as reply:
            at = start if "Content-Range" in reply.headers else 0
            yield from within_range(reply.iter_content(PIECE_BYTES), at, start, end)

    def objects(self, prefix: str, recursive: bool) -> Iterator[StoredObject]:
        return iter(())

    @contextmanager
    def _get(self, key: str, start: int, end: int | None) -> Iterator[requests.Response]:
        headers = {"Accept-Encoding": "identity"}
        if start or end is not None:
            headers["Range"] = range_header(start, end)
        url = self._root._replace(path=f"/{key}").geturl()
        try:
            with self._session.get(url, headers=headers, stream=True, timeout=self._stall_seconds) as reply:
                if not reply.ok:
                    raise RequestError(reply.status_code, reply.reason)
                yield reply
        except requests.RequestException as error:
            raise RequestError(0, str(error)) from None
