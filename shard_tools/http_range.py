"""Read byte ranges from servers that answer a range request with status 200, which obstore rejects.

`rclone serve s3` sends the right bytes under that status, and a plain web server sends the whole file.
"""

import http.client
import urllib.error
import urllib.request
from collections.abc import Iterator

_PIECE_BYTES = 1 << 16


def stream_range(url: str, start: int, end: int | None, timeout: float) -> Iterator[bytes]:
    """Yield the bytes of `url` from `start` up to `end`, in pieces. Raises OSError if the response ends early."""
    request = urllib.request.Request(url, headers={"Range": f"bytes={start}-{'' if end is None else end - 1}"})
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            at = start if response.headers["Content-Range"] else 0
            while (end is None or at < end) and (piece := response.read1(_PIECE_BYTES)):
                yield piece[max(start - at, 0) : None if end is None else end - at]
                at += len(piece)
            if response.length and (end is None or at < end):
                raise OSError("the response was cut short")
    except urllib.error.HTTPError as error:
        if error.code == 404:
            raise FileNotFoundError from None
        if error.code != 416:  # 416 only means that the file ends before `start`
            raise OSError(f"status code: {error.code} {error.reason}") from None
    except http.client.HTTPException as error:
        raise OSError(repr(error)) from None
