"""The page's server. It listens on loopback alone, and answers only whoever knows its token."""

import asyncio
import errno
import hmac
import json
import re
import secrets
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler

from muse_empbh.errors import InputError
from muse_empbh.inspection.service import Service

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
"""With any port, since an SSH tunnel may start at another."""
_LARGEST_BODY = 1 << 16
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    # Bokeh lays its plots out with inline styles.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def listen(port: int) -> socket.socket:
    """Take a port on loopback, or any free one for 0."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise InputError(f"cannot listen on port {port}: {cause}. Give another --port, or none.") from None


def serve(service: Service, listener: socket.socket, ready: Callable[[str], None]) -> None:
    """Call ``ready`` with the page's address, and answer until the process is interrupted."""
    token = secrets.token_urlsafe(24)
    # The ledger has one thread. Drawing has its own, so that no image keeps a decision waiting.
    with ThreadPoolExecutor(1) as deciding, ThreadPoolExecutor(2) as drawing:
        site = {
            "service": service,
            "token": token,
            "files": _files(),
            "deciding": deciding,
            "drawing": drawing,
        }

        async def answer() -> None:
            # The usual log would print the token.
            application = Application([(r".*", _Handler, site)], log_function=lambda _: None)
            listener.setblocking(False)
            HTTPServer(application, max_body_size=_LARGEST_BODY).add_socket(listener)
            ready(f"http://127.0.0.1:{listener.getsockname()[1]}/{token}/")
            await asyncio.Event().wait()

        asyncio.run(answer())


def _files() -> dict[str, Path]:
    """Every file that is served. No path is ever made from a request."""
    own = {path.name: path for path in Path(__file__).with_name("static").iterdir() if path.suffix in _TYPES}
    # Bokeh's Python, which takes a second to import, is not needed.
    scripts = Path(str(distribution("bokeh").locate_file("bokeh/server/static/js")))
    return (
        own | {"": own["page.html"]} | {name: scripts / name for name in ("bokeh.min.js", "bokeh-api.min.js")}
    )


class _Handler(RequestHandler):
    SUPPORTED_METHODS = ("GET", "POST")  # type: ignore[assignment]

    def initialize(
        self,
        service: Service,
        token: str,
        files: dict[str, Path],
        deciding: ThreadPoolExecutor,
        drawing: ThreadPoolExecutor,
    ) -> None:
        self._service, self._token, self._files = service, token, files
        self._deciding, self._drawing = deciding, drawing

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached."""

    def prepare(self) -> None:
        host, origin = self.request.headers.get("Host", ""), self.request.headers.get("Origin")
        token, slash, self._name = self.request.path[1:].partition("/")
        if not _LOOPBACK.fullmatch(host) or origin not in (None, f"http://{host}"):
            self._refuse(403, "This server answers only its own page, at 127.0.0.1 or localhost.")
        elif not hmac.compare_digest(token.encode(errors="replace"), self._token.encode()):
            self._refuse(
                403, "Open the whole address that muse-empbh inspect printed. It is new at each start."
            )
        elif not slash:
            self.redirect(f"/{self._token}/")

    async def get(self) -> None:
        query = {key: self.get_query_argument(key) for key in self.request.query_arguments}
        if path := self._files.get(self._name):
            self.set_header("Content-Type", f"{_TYPES[path.suffix]}; charset=utf-8")
            self.finish(path.read_bytes())
        elif self._name == "decisions":
            await self._answer(self._deciding, self._service.decisions, query)
        else:
            await self._answer(self._drawing, self._service.views.get(self._name), query)

    async def post(self) -> None:
        try:
            body = json.loads(self.request.body)
        except (ValueError, RecursionError):
            raise HTTPError(400) from None
        await self._answer(self._deciding, self._service.actions.get(self._name), body)

    def write_error(self, status_code: int, **_: Any) -> None:
        cause = "The server failed: see its terminal." if status_code == 500 else f"{self._reason}."
        self._refuse(status_code, cause)

    async def _answer(
        self, pool: ThreadPoolExecutor, function: Callable[[Any], Any] | None, request: Any
    ) -> None:
        if function is None:
            raise HTTPError(404)
        try:
            answer = await asyncio.wrap_future(pool.submit(function, request))
        except InputError as error:
            self._refuse(400, str(error))
        else:
            self.finish(answer)

    def _refuse(self, status: int, cause: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(cause.encode(errors="backslashreplace"))
