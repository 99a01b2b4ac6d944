"""Mocks on loopback of what the emulators lack: Azure's hierarchical namespace, and Google's requester-pays buckets."""

import http.server
import json
import threading
from contextlib import contextmanager
from urllib.parse import parse_qsl, unquote, urlsplit


@contextmanager
def serving(answer):
    """Yield a server's address. `answer(method, path, query)` returns a status, a body and headers."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def reply(self):
            url = urlsplit(self.path)
            status, body, headers = answer(self.command, unquote(url.path), dict(parse_qsl(url.query)))
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_DELETE = reply

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def hierarchical_azure(root):
    """Serve a folder as the container `bucket` of the account `tests`. Each folder in it is a marked, empty blob."""

    def entry(path, query):
        name = path.relative_to(root).as_posix()
        if path.is_dir() and "delimiter" in query:
            return f"<BlobPrefix><Name>{name}/</Name></BlobPrefix>"
        is_marked = path.is_dir() and "metadata" in query.get("include", "")
        size = 0 if path.is_dir() else path.stat().st_size
        metadata = "<Metadata><hdi_isfolder>true</hdi_isfolder></Metadata>" * is_marked
        properties = f"<Properties><Content-Length>{size}</Content-Length><BlobType>BlockBlob</BlobType></Properties>"
        return f"<Blob><Name>{name}</Name>{properties}{metadata}</Blob>"

    def answer(method, key, query):
        if query.get("comp") == "list":
            paths = sorted((root / query.get("prefix", "")).glob("*" if "delimiter" in query else "**/*"))
            blobs = "".join(entry(path, query) for path in paths)
            listing = f"<EnumerationResults><Blobs>{blobs}</Blobs><NextMarker/></EnumerationResults>"
            return 200, listing.encode(), {"Content-Type": "application/xml"}
        if not (path := root / key.removeprefix("/tests/bucket/")).exists():
            return 404, b"", {"x-ms-error-code": "BlobNotFound"}
        if method == "DELETE":
            path.rmdir() if path.is_dir() else path.unlink()
            return 202, b"", {}
        data, mark = (b"", {"x-ms-meta-hdi_isfolder": "true"}) if path.is_dir() else (path.read_bytes(), {})
        return (
            200,
            data,
            {"Content-Range": f"bytes 0-{max(len(data) - 1, 0)}/{len(data)}", "x-ms-blob-type": "BlockBlob", **mark},
        )

    return answer


def requester_pays_google(method, path, query):
    """Serve the one object `file` to requests that name the project `mine`."""
    as_json = {"Content-Type": "application/json"}
    if query.get("userProject") != "mine":
        message = "Bucket is a requester pays bucket but no user project provided."
        is_download = query.get("alt") == "media"
        return 400, (message if is_download else json.dumps({"error": {"message": message}})).encode(), {}
    if query.get("alt") == "media":
        return 200, b"data", {}
    about = {"name": "file", "size": "4"}
    return 200, json.dumps(about if path.endswith("/file") else {"items": [about]}).encode(), as_json
