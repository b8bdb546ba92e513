"""The HTTP server for /metrics, /livez and /readyz, and the health that the two probes report.

prometheus-client's own server is not used, because it answers 200 on any path.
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
from ..logs import log

STALL_SECONDS = 30.0  # well above the poll loop's longest wait, for the checkpoint at a revoke
METRICS_URL_LOG_PREFIX = "metrics at "  # the demo finds the URL in a worker's log by this text
_SHUTDOWN_POLL_SECONDS = 0.1

# By URL path. Each probe returns what is wrong, or None if all is well.
Probes = Mapping[str, Callable[[], str | None]]


class Health:
    """The poll loop's state, which the loop writes and the probes read on the server's threads."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._last_beat_at: float | None = None  # None while the loop is not meant to be running
        self._not_ready_reason: str | None = "starting"
        self.probes = {"/livez": self.liveness, "/readyz": self.readiness}

    def beat(self, *, joined: bool, restoring: Sequence[TopicPartition]) -> None:
        """Record that the poll loop has made a turn, and whether the worker is ready."""
        self._last_beat_at = self._clock()
        if not joined:
            self._not_ready_reason = "not a member of the group"
        elif restoring:
            more = f" and {len(restoring) - 1} more" if len(restoring) > 1 else ""
            self._not_ready_reason = f"restoring {restoring[0]}{more}"
        else:
            self._not_ready_reason = None

    def stop(self, reason: str = "stopping") -> None:
        """Record that the poll loop has ended.

        The worker stays live, so that no restart cuts its last checkpoint short.
        """
        self._last_beat_at = None
        self._not_ready_reason = reason

    def liveness(self) -> str | None:
        """Say why the worker should be restarted, or return None."""
        last_beat_at = self._last_beat_at  # read once: the poll loop may set it to None
        if last_beat_at is None:
            return None
        seconds = self._clock() - last_beat_at
        if seconds >= STALL_SECONDS:
            return f"the poll loop has not advanced for {seconds:.0f} s"
        return None

    def readiness(self) -> str | None:
        """Say why the worker is not counting all of its partitions, or return None."""
        return self.liveness() or self._not_ready_reason


class _QuietHandler(WSGIRequestHandler):
    """A request handler that logs nothing, and drops idle connections."""

    timeout = 10  # seconds, so that an idle connection does not hold a thread for ever

    def log_message(self, *_: Any) -> None:
        pass


class HttpServer(ThreadingMixIn, WSGIServer):
    """A server for /metrics and the probes. It binds when built, and answers in `serve_forever`."""

    daemon_threads = True

    def __init__(
        self, address: tuple[str, int], registry: CollectorRegistry, probes: Probes
    ) -> None:
        host, port = address
        is_ipv6 = ":" in host
        self.address_family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
        self._host = f"[{host}]" if is_ipv6 else host
        try:
            super().__init__(address, _QuietHandler)
        except (OSError, UnicodeError, TypeError) as error:
            raise KsketchError(
                f"cannot listen on {self._host}:{port}: {getattr(error, 'strerror', error)}; "
                "choose another address with --listen (port 0 takes any free port)"
            ) from None
        self._metrics_app = make_wsgi_app(registry)
        self._probes = probes
        self.set_app(self._route)

    @property
    def url(self) -> str:
        """The server's base URL, with the port that it has bound."""
        return f"http://{self._host}:{self.server_port}"

    def log_metrics_url(self) -> None:
        """Log where the metrics are served. With port 0, only this line reveals the port."""
        log.info("%s%s/metrics", METRICS_URL_LOG_PREFIX, self.url)

    def server_bind(self) -> None:
        """Bind without the inherited method's DNS lookup, which can stall the start."""
        TCPServer.server_bind(self)
        self.server_name = self._host
        self.server_port = self.socket.getsockname()[1]
        self.setup_environ()

    def handle_error(self, *_: Any) -> None:
        """Print no traceback for a client that hangs up or stalls."""

    def _route(
        self, environment: WSGIEnvironment, start_response: StartResponse
    ) -> Iterable[bytes]:
        """Answer one request. This is the server's WSGI application."""
        path = environment["PATH_INFO"]
        if path == "/metrics":
            body: Iterable[bytes] = self._metrics_app(environment, start_response)
            return body
        probe = self._probes.get(path)
        if probe is None:
            status = "404 Not Found"
            text = f"Not found. Try /metrics, {', '.join(self._probes)}."
        elif problem := probe():
            status = "503 Service Unavailable"
            text = problem
        else:
            status = "200 OK"
            text = "ok"
        start_response(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]


def start_http_server(
    address: tuple[str, int], registry: CollectorRegistry, probes: Probes, stack: ExitStack
) -> HttpServer:
    """Serve on a thread of its own, until `stack` is closed."""
    server = stack.enter_context(HttpServer(address, registry, probes))
    thread = threading.Thread(
        target=server.serve_forever, args=[_SHUTDOWN_POLL_SECONDS], daemon=True
    )
    thread.start()
    stack.callback(server.shutdown)
    return server
