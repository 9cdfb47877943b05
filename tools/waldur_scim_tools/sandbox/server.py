"""A small loopback HTTP/1.1 server for apps that are plain functions of a request."""

import json
import socket
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import responses as REASONS
from io import BufferedReader
from typing import Self
from urllib.parse import parse_qs


@dataclass(slots=True)
class Request:
    method: str
    path: str  # Still percent-encoded.
    query: dict[str, list[str]] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)  # Keys are in lower case.
    body: bytes = b""

    @classmethod
    def from_target(
        cls, method: str, target: str, headers: Mapping[str, str], body: bytes = b""
    ) -> Self:
        """Build a request from a path and query as they appear on the wire."""
        path, _, query = target.partition("?")
        lowered = {name.lower(): value for name, value in headers.items()}
        return cls(method, path, parse_qs(query, keep_blank_values=True), lowered, body)


@dataclass(slots=True)
class Response:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


App = Callable[[Request], Response]


def json_response(status: int, body: object, headers: Mapping[str, str] | None = None) -> Response:
    encoded = json.dumps(body, separators=(",", ":")).encode()
    return Response(status, encoded, {"Content-Type": "application/json", **(headers or {})})


class DropConnection(Exception):
    """Raise from an intercept to close the socket with no reply."""


class Server:
    """Serves an app on a free port of 127.0.0.1, with a thread per connection.

    It parses requests itself because `http.server` costs more per request than the apps do.
    """

    def __init__(self, app: App) -> None:
        self.app = app
        self.url = ""
        self.latency = 0.0
        self.intercept: Callable[[Request, App], Response] | None = None
        self.requests: list[Request] = []
        self.peak_concurrency = 0
        self.connections = 0
        self._in_flight = 0
        self._open: set[socket.socket] = set()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self._stopping = False
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        # Closing a socket does not wake a blocked accept() everywhere; a connection does.
        with socket.create_connection(self._listener.getsockname()):
            self._acceptor.join()
        self._listener.close()
        with self._lock:
            for connection in self._open:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while not self._stopping:
            try:
                connection, _ = self._listener.accept()
            except ConnectionError:
                continue
            if self._stopping:
                connection.close()
                return
            with self._lock:
                self.connections += 1
                self._open.add(connection)
            threading.Thread(target=self._converse, args=(connection,), daemon=True).start()

    def _converse(self, connection: socket.socket) -> None:
        # ValueError is a client that does not speak HTTP.
        with suppress(DropConnection, OSError, ValueError), connection.makefile("rb") as stream:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while request := _read_request(stream):
                connection.sendall(_encode(self._answer(request), request.method))
                if request.headers.get("connection", "").lower() == "close":
                    break
        with self._lock:
            self._open.discard(connection)
        connection.close()

    def _answer(self, request: Request) -> Response:
        with self._lock:
            self.requests.append(request)
            self._in_flight += 1
            self.peak_concurrency = max(self.peak_concurrency, self._in_flight)
        try:
            if self.latency:
                time.sleep(self.latency)
            intercept = self.intercept
            return intercept(request, self.app) if intercept else self.app(request)
        except DropConnection:
            raise
        except Exception:
            return Response(500, traceback.format_exc().encode(), {"Content-Type": "text/plain"})
        finally:
            with self._lock:
                self._in_flight -= 1


def _read_request(stream: BufferedReader) -> Request | None:
    """Return the next request, or None once the client has gone."""
    start = stream.readline()
    if not start:
        return None
    method, target, _ = start.decode("latin-1").split(" ")
    request = Request.from_target(method, target, {})
    while line := stream.readline().rstrip(b"\r\n"):
        name, _, value = line.decode("latin-1").partition(":")
        request.headers[name.lower()] = value.strip()
    length = int(request.headers.get("content-length", 0))
    request.body = stream.read(length)
    return request if len(request.body) == length else None


def _encode(response: Response, method: str) -> bytes:
    lines = [f"HTTP/1.1 {response.status} {REASONS.get(response.status, '')}"]
    lines += [f"{name}: {value}" for name, value in response.headers.items()]
    if response.status != 204:
        lines.append(f"Content-Length: {len(response.body)}")
    head = "\r\n".join(lines).encode("latin-1") + b"\r\n\r\n"
    return head if method == "HEAD" or response.status == 204 else head + response.body
