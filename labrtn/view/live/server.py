"""The HTTP server of the live page.

It serves the page, its scripts and its data, so the page works without a network. GET requests only read. The
one POST request makes a correction, and only with `labrtn watch --review`. The answers come from
`state.LivePage`.
"""

import errno
import hmac
import ipaddress
import json
import math
import os
import secrets
import socket
import socketserver
import sys
from contextlib import closing
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, urlsplit

from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.view.live.state import LivePage

DEFAULT_PORT = 5006
_MAX_REQUEST_BYTES = 100_000

_SCRIPTS = {  # the package and the file
    "/bokeh.js": ("bokeh", "server/static/js/bokeh.min.js"),
    "/page.js": ("labrtn.view.live", "static/page.js"),
    "/review.js": ("labrtn.view.live", "static/review.js"),
    "/plots.js": ("labrtn.view.live", "static/plots.js"),
}
# Even if text from a user's file ever got into the page as markup, the browser would not run it as a script.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data:; connect-src 'self'"
)


class Server(socketserver.ThreadingTCPServer):
    """A server that listens from the moment it is made. Requests wait until `serve` is called.

    Args:
        address: The address to listen on.
        port: The port, or 0 for any free one. With None it takes 5006, or any free one if that is in use.
        review: Whether to accept corrections. They must come from this computer and carry the `token`.

    Raises:
        InputError: If it cannot listen there, or if `review` is set for an address that others can reach.
    """

    live: "LivePage"
    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows this would let two servers share a port
    request_queue_size = 32

    def __init__(self, address: str, port: int | None, *, review: bool = False) -> None:
        self.token = secrets.token_urlsafe(24) if review else ""
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        ports = [DEFAULT_PORT, 0] if port is None else [port]  # port 0 is any free one
        for attempt in ports:
            try:
                super().__init__((address, attempt), _Handler)
                break
            except OSError as error:
                if port is not None or error.errno != errno.EADDRINUSE:
                    advice = "; --port 0 chooses a free port" if error.errno == errno.EADDRINUSE else ""
                    raise InputError(
                        f"cannot serve on {address}, port {attempt}: {error.strerror}{advice}"
                    ) from None
        if review and not self.is_local:
            self.server_close()
            raise InputError(f"--review works only on this computer, not with --address {address}")

    @property
    def is_local(self) -> bool:
        return ipaddress.ip_address(str(self.server_address[0])).is_loopback

    @property
    def url(self) -> str:
        """The address to open in a browser, with the token if there is one."""
        address, port = ipaddress.ip_address(str(self.server_address[0])), self.server_address[1]
        host = f"[{address}]" if address.version == 6 else str(address)
        if address.is_unspecified:
            host = "localhost"
        query = f"?token={self.token}" if self.token else ""
        return f"http://{host}:{port}/{query}"

    def serve(self, live: "LivePage") -> None:
        """Answer requests until the server is shut down, and then close `live`."""
        self.live = live
        with closing(live):
            self.serve_forever()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Print an exception from a request, unless the browser only closed the connection."""
        if not isinstance(sys.exception(), ConnectionError):  # a closed tab
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """Answers one request."""

    server: Server

    def do_GET(self) -> None:
        """Send the page, a script, or data as JSON."""
        # Against DNS rebinding: a web site could read the run by pointing its own name at this computer.
        if self.server.is_local and not _is_local_name(self.headers.get("Host", "")):
            return self._send("The page answers only to localhost.", "text/plain", HTTPStatus.FORBIDDEN)
        url = urlsplit(self.path)
        try:
            if url.path in _SCRIPTS:
                package, file = _SCRIPTS[url.path]
                return self._send((files(package) / file).read_text("utf-8"), "text/javascript")
            if url.path == "/":
                return self._send(self.server.live.page(reviewing=bool(self.server.token)), "text/html")
            answer = self._answer(url.path, dict(parse_qsl(url.query)))
            return self._send(json.dumps(answer, allow_nan=False), "application/json")
        except InputError as error:
            return self._send(str(error), "text/plain", HTTPStatus.NOT_FOUND)
        except ConnectionError:
            raise
        except Exception as error:  # the page shows the error and keeps polling
            return self._send(repr(error), "text/plain", HTTPStatus.INTERNAL_SERVER_ERROR)

    def do_POST(self) -> None:
        """Make a correction, if the request is allowed."""
        length = self.headers.get("Content-Length", "")
        fits = length.isdecimal() and int(length) <= _MAX_REQUEST_BYTES
        body = self.rfile.read(int(length)) if fits else b""  # read first, or the reply could be lost
        if why := self._why_forbidden():
            return self._send(why, "text/plain", HTTPStatus.FORBIDDEN)
        try:
            if self.path != "/review" or not isinstance(request := json.loads(body), dict):
                raise InputError("there is no such correction")
            return self._send(json.dumps(self.server.live.correct(request)), "application/json")
        except ValueError as error:
            return self._send(str(error), "text/plain", HTTPStatus.BAD_REQUEST)
        except ConnectionError:
            raise
        except Exception as error:
            return self._send(repr(error), "text/plain", HTTPStatus.INTERNAL_SERVER_ERROR)

    def _why_forbidden(self) -> str:
        """Return why this request may not make a correction, or "" if it may."""
        host, token = self.headers.get("Host", ""), self.headers.get("X-Review-Token", "")
        if not self.server.token:
            return "This page is read-only. Start it with `labrtn watch --review` to make corrections."
        if not (ipaddress.ip_address(self.client_address[0]).is_loopback and _is_local_name(host)):
            return "Corrections are accepted only from this computer."
        if self.headers.get("Origin", f"http://{host}") != f"http://{host}":  # browsers always send it
            return "Corrections are not accepted from other web pages."
        if not hmac.compare_digest(token.encode(errors="replace"), self.server.token.encode()):
            return "The token is missing or old. Open the address that `labrtn watch --review` printed."
        return ""

    def _answer(self, path: str, query: dict[str, str]) -> Any:
        """Return the data that a GET request asks for."""
        live = self.server.live
        match path:
            case "/state":
                return live.state()
            case "/chip":
                return live.chip(query.get("colouring", ""), query.get("link", ""))
            case "/trace":
                return live.trace(query.get("link", ""), _window(query))
            case "/choices":
                return live.choices(query.get("link", ""))
            case "/population":
                return live.population()
            case "/doubts":
                return live.untrusted_traces()
            case "/frame":
                return live.frames.get(query.get("name", ""))
        raise InputError("there is no such page")

    def _send(self, text: str, kind: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        # No other site may show a page that can make corrections inside a frame of its own.
        policy = f"{_POLICY}; frame-ancestors 'none'" if self.server.token else _POLICY
        self.send_header("Content-Security-Policy", policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing. Several requests a second would flood the terminal."""


def _is_local_name(header: str) -> bool:
    try:
        host = urlsplit(f"//{header}").hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _window(query: dict[str, str]) -> tuple[float, float] | None:
    """Return the range of times that the query asks for, or None for the whole trace."""
    if "from" not in query:
        return None
    try:
        start, end = float(query["from"]), float(query["to"])
    except (KeyError, ValueError):
        start = end = math.nan
    if not -math.inf < start < end < math.inf:
        raise InputError("'from' and 'to' must be numbers, and 'from' must be the smaller one")
    return start, end
