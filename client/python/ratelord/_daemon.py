"""Finding the daemon, and exchanging JSON with it."""

from __future__ import annotations

import contextlib
import http.client
import json
import os
import queue
import socket
import sys
import threading
from typing import Any, cast
from urllib.parse import SplitResult, urlsplit

MAX_ANSWER = 32 << 20


class Unavailable(Exception):
    """The daemon could not be reached, did not answer in time, or failed."""


class RequestError(Exception):
    """The daemon's 4xx answer to a caller's mistake. It never fails open."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message

    def __str__(self) -> str:
        return self.message


class Daemon:
    """Where the daemon is. http.client takes no notice of HTTPS_PROXY."""

    def __init__(
        self,
        admin: str | None,
        token: str | None,
        data_dir: str | os.PathLike[str] | None,
        timeout: float,
    ) -> None:
        if not admin and not data_dir:
            admin = os.environ.get("RATELORD_ADMIN")
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json"}
        self._url = _admin_url(admin.strip()) if admin else None
        if self._url is None:
            directory = data_dir or _default_data_dir()
            self._name = os.path.join(directory, "ratelord.sock")
            return
        self._name = self._url.geturl()
        token = (token or os.environ.get("RATELORD_ADMIN_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError(
                "the admin token (RATELORD_ADMIN_TOKEN) must be one line"
                " of printable ASCII"
            )
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def call(self, route: str, body: object = None) -> dict[str, Any]:
        """POSTs body, or GETs without one. What is not an object is {}."""
        data = None
        if body is not None:
            data = json.dumps(body, allow_nan=False).encode()
        status, text = self._exchange(route, data)
        try:
            answer = json.loads(text)
        except ValueError:
            answer = None
        fields = cast(
            "dict[str, Any]", answer if isinstance(answer, dict) else {}
        )
        if status // 100 == 2:
            return fields
        message = str(fields.get("message") or f"HTTP {status}")
        if status // 100 == 4:
            raise RequestError(status, message)
        raise self.unavailable(message)

    def unavailable(self, cause: object) -> Unavailable:
        return Unavailable(
            f"the ratelord daemon is unavailable at {self._name}: {cause}"
            " (is `ratelord serve` running there?)"
        )

    def _exchange(self, route: str, data: bytes | None) -> tuple[int, bytes]:
        # A socket's timeout bounds each read, and not a name lookup at all.
        # Only a thread puts one deadline on the whole call.
        connection = self._connection()
        path = self._url.path.rstrip("/") + route if self._url else route
        results: queue.Queue[tuple[int, bytes] | Exception] = queue.Queue()

        def send() -> None:
            try:
                with contextlib.closing(connection):
                    method = "POST" if data else "GET"
                    connection.request(method, path, data, self._headers)
                    with connection.getresponse() as answer:
                        results.put((answer.status, answer.read(MAX_ANSWER)))
            except Exception as error:
                results.put(error)

        threading.Thread(target=send, name="ratelord", daemon=True).start()
        try:
            result = results.get(timeout=self._timeout)
        except queue.Empty:
            result = socket.timeout()
        if isinstance(result, socket.timeout):
            raise self.unavailable(f"no answer within {self._timeout:g} s")
        if isinstance(result, Exception):
            raise self.unavailable(result) from result
        return result

    def _connection(self) -> http.client.HTTPConnection:
        if self._url is None:
            return _SocketConnection(self._name, self._timeout)
        kind = http.client.HTTPConnection
        if self._url.scheme == "https":
            kind = http.client.HTTPSConnection
        return kind(self._url.netloc, timeout=self._timeout)


class _SocketConnection(http.client.HTTPConnection):
    def __init__(self, path: str, timeout: float) -> None:
        super().__init__("localhost", timeout=timeout)
        self._path = path

    def connect(self) -> None:
        if sys.platform == "win32":
            raise OSError(
                "Python has no Unix sockets on Windows:"
                " set RATELORD_ADMIN=127.0.0.1:7468"
            )
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self._path)


def _admin_url(address: str) -> SplitResult:
    bare = "://" not in address
    with contextlib.suppress(ValueError):
        url = urlsplit(f"http://{address}" if bare else address)
        if (
            url.scheme in ("http", "https")
            and (url.port or url.hostname and not bare)
            and "@" not in url.netloc
            and " " not in address
        ):
            # The daemon reads the same variable, where these hosts mean
            # every interface.
            if url.port and url.hostname in (None, "0.0.0.0", "::"):
                return url._replace(netloc=f"127.0.0.1:{url.port}")
            return url
    # The address is not repeated, since it may hold a password.
    raise ValueError(
        "the admin address (RATELORD_ADMIN) must be host:port or an http(s)"
        " URL with no user, such as 127.0.0.1:7468"
    )


def _default_data_dir() -> str:
    """Must agree with the ratelord command."""
    if directory := os.environ.get("RATELORD_DATA_DIR"):
        return directory
    state = "~/.local/state"
    if sys.platform == "darwin":
        state = "~/Library/Application Support"
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser(state)
    return os.path.join(state, "ratelord")
