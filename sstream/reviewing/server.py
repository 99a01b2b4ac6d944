"""The server of the review page. It listens on loopback, and every address starts with a token."""

from __future__ import annotations

import secrets
import socket
from pathlib import Path
from typing import Any

import flask
from pydantic import BaseModel, ValidationError
from werkzeug.serving import WSGIRequestHandler, make_server

from shard_tools.corrections import EditConflictError
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.text import MAX_LINE_CHARACTERS
from sstream.layers.info import WordsInfo
from sstream.reviewing.worklist import Filter, Worklist

_HOST = "127.0.0.1"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Edit(BaseModel):
    id: str
    status: str
    text: str | None = None
    revision: int


class _QuietHandler(WSGIRequestHandler):
    def log_request(self, *unused: Any, **others: Any) -> None:
        """A request's address has the token in it."""


class ReviewServer:
    """It takes its port and reads the list of utterances when it is made. `link` opens the page."""

    def __init__(self, layer: Layer, second: Layer | None, port: int) -> None:
        for each in filter(None, [layer, second]):
            WordsInfo.of(each)
        token = secrets.token_urlsafe(24)
        try:
            listener = socket.create_server((_HOST, port))
        except OSError as error:
            raise InputError(f"the port {port} cannot be used ({error.strerror}): choose another --port") from None
        with listener:
            app = make_app(Worklist(layer, second), token)
            self._server = make_server(_HOST, port, app, True, request_handler=_QuietHandler, fd=listener.fileno())
        self.link = f"http://{_HOST}:{self._server.socket.getsockname()[1]}/{token}/"

    def serve(self) -> None:
        """Answer requests until Ctrl-C or `stop`."""
        self._server.serve_forever()

    def stop(self) -> None:
        self._server.shutdown()


def make_app(worklist: Worklist, token: str) -> flask.Flask:
    app = flask.Flask(__name__, static_folder=None)
    app.config.update(TRUSTED_HOSTS=[_HOST, "localhost"], MAX_CONTENT_LENGTH=4 * MAX_LINE_CHARACTERS)
    request, files = flask.request, Path(__file__).parent

    @app.before_request
    def check_token() -> None:
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            flask.abort(403, "Open the link that `sstream review` printed.")

    @app.after_request
    def add_headers(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(InputError)
    @app.errorhandler(ValidationError)
    def refuse(error: Exception) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 409 if isinstance(error, EditConflictError) else 400

    @app.get(f"/{token}/", defaults={"name": "page.html"})
    @app.get(f"/{token}/<any('page.css', 'page.js'):name>")
    def file(name: str) -> flask.Response:
        return flask.send_file(files / name)

    @app.get(f"/{token}/list")
    def page() -> dict[str, Any]:
        wanted = Filter(*(request.args.get(name, "") for name in Filter._fields))
        return worklist.page(wanted, max(request.args.get("offset", 0, int), 0))

    @app.get(f"/{token}/utterance")
    def utterance() -> dict[str, Any]:
        return worklist.utterance(request.args["id"])

    @app.get(f"/{token}/alternatives")
    def alternatives() -> list[list[str]]:
        return worklist.alternatives(request.args["id"])

    @app.get(f"/{token}/audio")
    def audio() -> flask.Response:
        return flask.Response(worklist.audio(request.args["id"]), mimetype="audio/wav")

    @app.post(f"/{token}/edit")
    def edit() -> dict[str, Any]:
        given = _Edit.model_validate_json(request.get_data())
        return worklist.edit(given.id, given.status, given.text, given.revision)

    return app
