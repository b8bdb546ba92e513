"""The plugin's own side: its poll loop, its local queries and its metrics.

The poll loop runs the same `Service` as `ksketch run`, on a thread of its own. It joins no group,
and follows the host's assignment instead. A failure here stops the sketches and never the host: it
is kept in `PluginRunner.failure`, always as a KsketchError.
"""

import atexit
import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from confluent_kafka import KafkaException
from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..errors import KsketchError, QueryError, SettingsError, StateError
from ..kafka.client_factory import ClientFactory
from ..logs import log
from ..monitoring.http_server import Health, HttpServer
from ..query import protocol
from ..query.client_methods import QueryMethods
from ..query.protocol import DEFAULT_TIMEOUT_SECONDS
from ..settings.model import Settings
from ..timing import future_with_timeout
from ..worker.service import Service
from .host_buffer import HostRecordBuffer
from .source_selector import SourceSelector

_SELECT_SOURCES_SECONDS = 0.05
_SYNC_SECONDS = 0.25  # how often the host's poll reports its assignment and positions
_GRACE_SECONDS = 0.5  # extra wait for the responder's own timeout reply, which gives the cause


class PluginRunner:
    """A worker on a background thread of the host.

    It connects when built, so that a wrong setting fails before the host's loop begins.
    """

    def __init__(
        self,
        settings: Settings,
        host_registry: CollectorRegistry | None,
        *,
        listen: bool,
        shares_records: bool,
    ) -> None:
        self.host_buffer = HostRecordBuffer(frozenset(settings.topics))
        self.failure: KsketchError | None = None
        self._shares_records = shares_records  # False if the host's records cannot be counted
        self._name = settings.names.name
        self._health = Health()
        self._pid = os.getpid()
        self._closing = threading.Event()
        self._running_queries: set[object] = set()  # a token for each local query
        self._clients = ClientFactory(settings.properties)
        registry = CollectorRegistry()
        with ExitStack() as stack:
            register_plugin_metrics(registry, lambda: self.failure is None, host_registry, stack)
            self._server = self._listen(settings, registry, stack) if listen else None
            self._service = self._build_service(settings, registry)
            # This consumer never joins its group. It only commits the saved offsets: for lag tools,
            # and to show a later start that a snapshot once existed.
            self._committer = self._clients.group_consumer(
                self._name, self._service.member.on_commit
            )
            self._metrics_closer = stack.pop_all()
        self._thread = threading.Thread(target=self._run, name="ksketch-plugin", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def query(self, payload: bytes) -> bytes:
        """Answer an encoded request on the caller's thread, and return the encoded reply."""
        self._check_running()
        token = object()
        self._running_queries.add(token)
        try:
            return self._service.new_responder().answer_blocking(payload, self._check_running)
        finally:
            self._running_queries.remove(token)

    def close(self) -> None:
        """Stop the poll loop, wait for its last checkpoint, and withdraw the metrics."""
        if os.getpid() != self._pid:
            return  # a forked child inherits the exit hook, but none of the threads
        self._closing.set()
        atexit.unregister(self.close)
        self._thread.join()
        self._metrics_closer.close()

    def _build_service(self, settings: Settings, registry: CollectorRegistry) -> Service:
        """Build the service. Whatever goes wrong is raised as a class that ksketch exports."""
        try:
            return Service(settings, self._clients, registry)
        except (KafkaException, OSError) as error:
            failure = self._as_ksketch_error(error)
        raise failure  # outside the `except`, so that librdkafka's text is not kept as the context

    def _listen(
        self, settings: Settings, registry: CollectorRegistry, stack: ExitStack
    ) -> HttpServer:
        """Serve HTTP until `stack` closes. An address that cannot be bound is a wrong setting."""
        probes = self._health.probes
        try:
            server = HttpServer(settings.listen, registry, probes, settings.http_queries)
        except KsketchError as error:
            raise SettingsError(str(error)) from None
        stack.callback(server.close)
        server.log_urls()
        return server

    def _check_running(self) -> None:
        """Raise QueryError if this process can no longer answer queries."""
        if os.getpid() != self._pid:
            raise QueryError("unavailable", "this is a forked child; query with ksketch.Client")
        if self.failure is not None:
            raise QueryError("unavailable", f"the sketches have stopped: {self.failure}")
        if self._closing.is_set():
            raise QueryError("unavailable", "the consumer has been closed; query before closing it")

    def _run(self) -> None:
        """Run the poll loop until it ends or fails, then checkpoint and close the service."""
        try:
            self._poll_loop()
        except BaseException as error:  # noqa: BLE001 - the host goes on, and can read `failure`
            self.failure = self._as_ksketch_error(error)
            unexpected = not isinstance(error, KsketchError | KafkaException)
            log.error("%s has stopped counting: %s", self._name, self.failure, exc_info=unexpected)
        self.host_buffer.want(frozenset())
        self.host_buffer.needs_sync = True
        state = "stopping" if self.failure is None else "stopped by a failure"
        self._health.stop(state)
        if self._server is not None:
            self._server.stop_queries(state)
        with suppress(StateError):  # the checkpointer logs it; the previous checkpoint remains
            self._service.stop()
        self._service.close(self._committer)

    def _poll_loop(self) -> None:
        """Start the service, then count the host's records and fetch the rest until `close`."""
        service = self._service
        member = service.member
        selector = SourceSelector(service.fetcher, service.cluster)
        applied_assignment = None
        next_selection_at = 0.0
        next_sync_at = 0.0
        service.start()
        if self._server is not None:
            self._server.start_queries(service.new_responder)
        while not self._closing.is_set():
            batches = self.host_buffer.drain()
            now = time.monotonic()
            selector.process_host_records(batches, now)
            del batches  # they can take many megabytes, and the steps below can be slow
            assignment = self.host_buffer.assignment
            if assignment is not None and assignment != applied_assignment:
                applied_assignment = assignment
                member.set_assignment(self._committer, assignment)
            if now >= next_selection_at:
                self._select_sources(selector, now)
                next_selection_at = now + _SELECT_SOURCES_SECONDS
            if now >= next_sync_at:
                self.host_buffer.needs_sync = True
                next_sync_at = now + _SYNC_SECONDS
            member.poll(self._committer)
            service.fetcher.poll()
            service.check()
            self._health.beat(joined=member.joined, restoring=service.restores.pending())
        selector.process_host_records(self.host_buffer.drain(), time.monotonic())

    def _select_sources(self, selector: SourceSelector, now: float) -> None:
        """Decide which partitions the host supplies. If it shares no records, all stay fetched."""
        if self._shares_records:
            query_waiting = bool(self._running_queries)
            wanted = selector.update(now, self.host_buffer.positions, query_waiting=query_waiting)
            self.host_buffer.want(wanted)

    def _as_ksketch_error(self, error: BaseException) -> KsketchError:
        """Return an error of the plugin's own work as one of the classes that ksketch exports."""
        if isinstance(error, KsketchError):
            return error
        if isinstance(error, KafkaException):
            # It is not kept as the cause, because librdkafka's text may hold a secret.
            return self._clients.failure(error, "a Kafka client of ksketch", "check the brokers")
        wrapped: KsketchError
        if isinstance(error, OSError) and error.filename is not None:
            wrapped = StateError(f"cannot use {error.filename}: {error.strerror}")
        elif isinstance(error, Exception):
            wrapped = KsketchError(f"an unexpected {type(error).__name__}: {error}")
        else:  # only a user's function raises these, as with sys.exit
            wrapped = KsketchError(f"a decoding function raised {error!r}")
        wrapped.__cause__ = error
        return wrapped


class LocalQueries(QueryMethods):
    """The query methods of `ksketch.Client`, answered in this process. Any thread may call them.

    An answer covers every partition, not only this process's. After a failure, after `close` and in
    a forked child, each method raises QueryError with the code `unavailable`.
    """

    def __init__(self, runner: PluginRunner) -> None:
        super().__init__(DEFAULT_TIMEOUT_SECONDS)
        self._runner = runner

    @property
    def failure(self) -> KsketchError | None:
        """The error that has stopped the counting, or None while it goes on.

        It is a StateError for a gap or unusable snapshots, a ClusterError for a fatal error of
        Kafka, and a plain KsketchError for a bad record under `on_bad_record="fail"`. An unexpected
        exception is the `__cause__` of a plain KsketchError.
        """
        return self._runner.failure

    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        """Answer on another thread, so that a lookup that hangs cannot outlast the timeout."""
        reply = future_with_timeout(timeout + _GRACE_SECONDS, lambda: self._runner.query(payload))
        if not reply.done():
            raise QueryError("timeout", f"no answer in {timeout:g} s; check the brokers")
        return protocol.decode_reply(reply.result())


class _DelegatingCollector(Collector):
    """All of the plugin's metrics as one collector, which the host's registry can drop at once."""

    def __init__(self, registry: CollectorRegistry, up: Gauge) -> None:
        self._registry = registry
        self._up = up

    def describe(self) -> Iterable[Metric]:
        """Declare one name, which is enough for the host's registry to reject a second plugin."""
        return self._up.describe()

    def collect(self) -> Iterable[Metric]:
        return self._registry.collect()


def register_plugin_metrics(
    registry: CollectorRegistry,
    is_up: Callable[[], bool],
    host_registry: CollectorRegistry | None,
    stack: ExitStack,
) -> None:
    """Add `ksketch_plugin_up` to `registry`, and expose it in the host's until `stack` closes."""
    up = Gauge("ksketch_plugin_up", "0 once a failure has stopped the plugin.", registry=registry)
    up.set_function(is_up)
    if host_registry is None:
        return
    collector = _DelegatingCollector(registry, up)
    try:
        host_registry.register(collector)
    except ValueError:
        raise SettingsError(
            "that registry has another attached consumer's metrics, and their series would "
            "clash; close that consumer first, or give each its own registry"
        ) from None

    def unregister() -> None:
        with suppress(KeyError):  # the host has emptied its registry already
            host_registry.unregister(collector)

    stack.callback(unregister)
