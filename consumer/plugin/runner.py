"""The plugin's thread: the service of `ksketch run`, following the host's assignment.

A failure here stops the sketches and never the host.

Shows the plugin's metrics in the host's registry, as one collector that can be taken out.
"""

import atexit
import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..errors import KsketchError, QueryError, SettingsError, StateError
from ..kafka.client_factory import ClientFactory
from ..logs import log
from ..monitoring.http_server import Health, start_http_server
from ..query import protocol
from ..query.methods import QueryMethods
from ..query.protocol import DEFAULT_TIMEOUT_SECONDS
from ..settings.model import Settings
from ..timing import future_with_timeout
from ..worker.service import Service
from .host_buffer import HostRecordBuffer
from .source_selector import SourceSelector

_STEER_SECONDS = 0.05
_GRACE_SECONDS = 0.5  # lets the responder's own reply to a timeout, which gives the cause, arrive


class PluginRunner:
    """Connects when built, so that a wrong setting fails before the host's loop begins."""

    def __init__(
        self, settings: Settings, registry: CollectorRegistry | None, *, listen: bool
    ) -> None:
        self.host_buffer = HostRecordBuffer(frozenset(settings.topics))
        self.failure: Exception | None = None
        self._name, self._health = settings.names.name, Health()
        self._pid = os.getpid()
        self._closing, self._askers = threading.Event(), set[object]()
        clients, own = ClientFactory(settings.properties), CollectorRegistry()
        with ExitStack() as stack:
            register_plugin_metrics(own, lambda: self.failure is None, registry, stack)
            if listen:
                endpoint = start_http_server(settings.listen, own, self._health.probes, stack)
                log.info("metrics at %s/metrics", endpoint.url)
            self._service = service = Service(settings, clients, own)
            # It never joins: it commits the saved offsets, for lag tools and as a witness.
            self._committer = clients.group_consumer(
                self._name, service.member.on_commit, lambda _: None
            )
            self._exports = stack.pop_all()
        self._thread = threading.Thread(target=self._run, name="ksketch-plugin", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def query(self, payload: bytes) -> bytes:
        self._check()
        self._askers.add(asker := object())
        try:
            return self._service.new_responder().answer_blocking(payload, self._check)
        finally:
            self._askers.remove(asker)

    def close(self) -> None:
        if os.getpid() != self._pid:
            return  # a forked child has the exit hook, and none of the threads
        self._closing.set()
        atexit.unregister(self.close)
        self._thread.join()
        self._exports.close()

    def _check(self) -> None:
        if os.getpid() != self._pid:
            raise QueryError("unavailable", "this is a forked child; ask with ksketch.Client")
        if self.failure is not None:
            raise QueryError("unavailable", f"the sketches have stopped: {self.failure}")
        if self._closing.is_set():
            raise QueryError("unavailable", "the consumer has been closed; ask before that")

    def _run(self) -> None:
        try:
            self._count()
        except BaseException as error:  # noqa: BLE001 - the host goes on, and can ask for it
            ended = KsketchError(f"a decoding function raised {error!r}")  # as sys.exit does
            self.failure = error if isinstance(error, Exception) else ended
            trace = not isinstance(error, KsketchError)
            log.error("%s has stopped counting: %s", self._name, self.failure, exc_info=trace)
        self._health.stop("stopping" if self.failure is None else "stopped by a failure")
        with suppress(StateError):  # the checkpointer logs it, and the next start reads on
            self._service.stop()
        self._service.close(self._committer)

    def _count(self) -> None:
        service, member, fetcher = self._service, self._service.member, self._service.fetcher
        feed, followed, next_steer = SourceSelector(fetcher, service.cluster), None, 0.0
        service.start()
        while not self._closing.is_set():
            feed.process_host_records(self.host_buffer.drain(), now := time.monotonic())
            if (assignment := self.host_buffer.assignment) is not None and assignment != followed:
                member.set_assignment(self._committer, followed := assignment)
            if now >= next_steer:
                feed.update(now, hurried=bool(self._askers))
                next_steer = now + _STEER_SECONDS
            member.poll(self._committer)
            fetcher.poll()
            service.check()
            self._health.beat(joined=member.joined, restoring=service.restores.pending())
        feed.process_host_records(self.host_buffer.drain(), time.monotonic())


class LocalQueries(QueryMethods):
    """The questions of `ksketch.Client`, answered in this process. Any thread may ask."""

    def __init__(self, runner: PluginRunner) -> None:
        super().__init__(DEFAULT_TIMEOUT_SECONDS)
        self._runner = runner

    @property
    def failure(self) -> Exception | None:
        """What has stopped the counting, if anything has."""
        return self._runner.failure

    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        reply = future_with_timeout(timeout + _GRACE_SECONDS, lambda: self._runner.query(payload))
        if not reply.done():
            raise QueryError("timeout", f"no answer in {timeout:g} s; check the brokers")
        return protocol.decode_reply(reply.result())


class _DelegatingCollector(Collector):
    def __init__(self, own: CollectorRegistry, up: Gauge) -> None:
        self._own, self._up = own, up

    def describe(self) -> Iterable[Metric]:
        """One name is enough for the registry to refuse a second guest."""
        return self._up.describe()

    def collect(self) -> Iterable[Metric]:
        return self._own.collect()


def register_plugin_metrics(
    own: CollectorRegistry,
    is_up: Callable[[], bool],
    host: CollectorRegistry | None,
    stack: ExitStack,
) -> None:
    up = Gauge("ksketch_plugin_up", "0 once a failure has stopped the plugin.", registry=own)
    up.set_function(is_up)
    if host is not None:
        guest = _DelegatingCollector(own, up)
        try:
            host.register(guest)
        except ValueError:
            raise SettingsError(
                "that registry has another attached consumer's metrics, and their series would "
                "clash; close that consumer first, or give each its own registry"
            ) from None
        stack.callback(host.unregister, guest)
