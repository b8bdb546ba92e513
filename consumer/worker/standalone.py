"""`ksketch run`: the service, with a group consumer, a poll loop and an HTTP server of its own."""

import threading
from contextlib import ExitStack, suppress

from confluent_kafka import Consumer, KafkaException
from prometheus_client import CollectorRegistry, ProcessCollector

from ..errors import StateError
from ..kafka.client_factory import REJOIN_SECONDS, ClientFactory, MustRejoinError
from ..kafka.coordinator import CoordinatorMonitor
from ..logs import log
from ..monitoring.http_server import Health, HttpServer
from ..settings.model import Settings
from .service import Service


class StandaloneWorker:
    """A worker that gets its partitions from the deployment's own consumer group.

    It connects when built, so that a wrong setting fails before anything runs.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._clients = ClientFactory(settings.properties)
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._health = Health()
        with ExitStack() as stack:
            self._server = HttpServer(
                settings.listen, registry, self._health.probes, settings.http_queries
            )
            stack.callback(self._server.close)
            self._service = Service(settings, self._clients, registry)
            self._group_consumer = self._new_group_consumer()
            stack.pop_all()  # from here on, `run` closes the server

    def run(self, stop: threading.Event) -> None:
        """Count records until `stop` is set, then checkpoint and leave the group."""
        names = self._settings.names
        self._server.log_urls()
        log.info("joining group %s; requests go to topic %s", names.name, names.control)
        try:
            self._poll_loop(stop)
        except BaseException:
            with suppress(StateError):  # the checkpointer logs it, and it must not hide the cause
                self._service.stop()
            raise
        else:
            self._service.stop()
        finally:
            self._server.close()
            self._service.close(self._group_consumer)
        log.info("stopped, with all that it has counted in a checkpoint")

    def _poll_loop(self, stop: threading.Event) -> None:
        """Start the service, then serve rebalances and fetch records in turn until `stop`."""
        service = self._service
        service.start()
        self._server.start_queries(service.new_responder)
        self._subscribe()
        try:
            while not stop.is_set():
                try:
                    self._poll_group()
                except MustRejoinError as error:
                    log.warning("%s; joining it again", error)
                    self._rejoin(stop)
                service.fetcher.poll()
                service.check()
                self._health.beat(
                    joined=service.member.joined, restoring=service.restores.pending()
                )
        finally:
            self._health.stop()
            self._server.stop_queries()

    def _poll_group(self) -> None:
        """Serve the group consumer. Raise MustRejoinError if it has to be replaced."""
        member = self._service.member
        member.poll(self._group_consumer)
        # With group.protocol=consumer, a member that gets no partition gets no callback either.
        member.joined |= self._coordinator.is_connected
        try:
            self._coordinator.check()
        except MustRejoinError:
            member.set_assignment(self._group_consumer, frozenset())  # with a checkpoint
            raise

    def _rejoin(self, stop: threading.Event) -> None:
        """Drop any partitions that are left, and join the group with a new consumer."""
        self._service.member.lose_all()
        with suppress(KafkaException):
            self._group_consumer.close()
        stop.wait(REJOIN_SECONDS)
        self._group_consumer = self._new_group_consumer()
        self._subscribe()

    def _new_group_consumer(self) -> Consumer:
        member = self._service.member
        group = self._settings.names.name
        self._coordinator = CoordinatorMonitor(group)
        return self._clients.group_consumer(
            group, member.on_commit, self._coordinator.on_statistics
        )

    def _subscribe(self) -> None:
        member = self._service.member
        self._group_consumer.subscribe(
            self._settings.topics, member.on_assign, member.on_revoke, member.on_lost
        )
