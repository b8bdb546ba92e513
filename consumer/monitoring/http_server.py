"""The HTTP endpoint. prometheus-client's own server answers 200 on any path, so it is not used.

What /livez and /readyz say. Each probe gives what is wrong, or None.
"""

import socket
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from socketserver import TCPServer, ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app

from ..errors import KsketchError
from ..kafka_types import TopicPartition

Probes = Mapping[str, Callable[[], str | None]]  # by its path, each gives what is wrong or None


class _Handler(WSGIRequestHandler):
    timeout = 10  # an idle connection does not hold a thread for ever

    def log_message(self, *_: Any) -> None:
        pass


class HttpServer(ThreadingMixIn, WSGIServer):
    """Bound when built; `serve_forever` answers."""

    daemon_threads = True

    def __init__(
        self, address: tuple[str, int], registry: CollectorRegistry, probes: Probes
    ) -> None:
        host, port = address
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._host = f"[{host}]" if ":" in host else host
        try:
            super().__init__(address, _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            raise KsketchError(
                f"cannot listen on {self._host}:{port}: {getattr(error, 'strerror', error)}; "
                "choose another address with --listen (port 0 takes any free port)"
            ) from None
        self._metrics = make_wsgi_app(registry)
        self._probes = probes
        self.set_app(self._route)

    @property
    def url(self) -> str:
        return f"http://{self._host}:{self.server_port}"

    def server_bind(self) -> None:
        # The inherited method looks the host's name up in DNS, which can stall the start.
        TCPServer.server_bind(self)
        self.server_name, self.server_port = self._host, self.socket.getsockname()[1]
        self.setup_environ()

    def handle_error(self, *_: Any) -> None:
        """A client that hangs up or stalls is not worth a traceback."""

    def _route(self, environment: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        if environment["PATH_INFO"] == "/metrics":
            body: Iterable[bytes] = self._metrics(environment, start)
            return body
        if (probe := self._probes.get(environment["PATH_INFO"])) is None:
            status, text = "404 Not Found", f"Not found. Try /metrics, {', '.join(self._probes)}."
        elif problem := probe():
            status, text = "503 Service Unavailable", problem
        else:
            status, text = "200 OK", "ok"
        start(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]


def start_http_server(
    address: tuple[str, int], registry: CollectorRegistry, probes: Probes, stack: ExitStack
) -> HttpServer:
    """Answer on a thread of its own, until `stack` is closed."""
    endpoint = stack.enter_context(HttpServer(address, registry, probes))
    threading.Thread(target=endpoint.serve_forever, args=[0.1], daemon=True).start()
    stack.callback(endpoint.shutdown)
    return endpoint


STALL_SECONDS = 30.0  # well above the longest that the loop waits, which is for a hand-over


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._beat: float | None = None
        self._obstacle: str | None = "starting"
        self.probes = {"/livez": self.liveness, "/readyz": self.readiness}

    def beat(self, *, joined: bool, restoring: Sequence[TopicPartition]) -> None:
        """The poll loop calls this on every turn."""
        self._beat = self._clock()
        if not joined:
            self._obstacle = "not a member of the group"
        elif restoring:
            more = f" and {len(restoring) - 1} more" if len(restoring) > 1 else ""
            self._obstacle = f"restoring {restoring[0]}{more}"
        else:
            self._obstacle = None

    def stop(self, why: str = "stopping") -> None:
        """The loop has ended on purpose, and the last checkpoint must not be cut short."""
        self._beat, self._obstacle = None, why

    def liveness(self) -> str | None:
        beat = self._beat
        if beat is not None and (seconds := self._clock() - beat) >= STALL_SECONDS:
            return f"the poll loop has not advanced for {seconds:.0f} s"
        return None

    def readiness(self) -> str | None:
        return self.liveness() or self._obstacle
