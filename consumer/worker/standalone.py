"""`ksketch run`: the service, with consumers, a poll loop and an HTTP endpoint of its own."""

import threading
from contextlib import ExitStack, suppress
from functools import partial

from confluent_kafka import KafkaException
from prometheus_client import CollectorRegistry, ProcessCollector

from ..errors import StateError
from ..kafka.client_factory import REJOIN_SECONDS, ClientFactory, GroupGoneError
from ..logs import log
from ..monitoring.http_server import Health, start_http_server
from ..settings.model import Settings
from .service import Service


class StandaloneWorker:
    """Connects when built, so that a wrong setting fails before anything runs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        clients, group = ClientFactory(settings.properties), settings.names.name
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._health = health = Health()
        with ExitStack() as stack:
            self._endpoint = start_http_server(settings.listen, registry, health.probes, stack)
            self._service = Service(settings, clients, registry)
            member = self._service.member
            self._new_member = partial(
                clients.group_consumer, group, member.on_commit, member.on_statistics
            )
            self._group = self._new_member()
            self._endpoint_closer = stack.pop_all()

    def run(self, stop: threading.Event) -> None:
        """Count records until `stop` is set, then checkpoint and leave the group."""
        names = self._settings.names
        log.info("metrics at %s/metrics", self._endpoint.url)
        log.info("joining group %s; requests go to topic %s", names.name, names.control)
        try:
            self._count(stop)
        except BaseException:
            with suppress(StateError):  # the checkpointer logs it, and it must not hide the cause
                self._service.stop()
            raise
        else:
            self._service.stop()
        finally:
            self._close()
        log.info("stopped, with every shard that it still owned in a checkpoint")

    def _count(self, stop: threading.Event) -> None:
        service, member, fetcher = self._service, self._service.member, self._service.fetcher
        service.start()
        self._subscribe()
        try:
            while not stop.is_set():
                try:
                    member.poll(self._group)
                except GroupGoneError as error:
                    log.warning("%s; joining it again", error)
                    member.lose_all()
                    with suppress(KafkaException):
                        self._group.close()
                    stop.wait(REJOIN_SECONDS)
                    self._group = self._new_member()
                    self._subscribe()
                fetcher.poll()
                service.check()
                self._health.beat(joined=member.joined, restoring=service.restores.pending())
        finally:
            self._health.stop()

    def _subscribe(self) -> None:
        member = self._service.member
        self._group.subscribe(
            self._settings.topics, member.on_assign, member.on_revoke, member.on_lost
        )

    def _close(self) -> None:
        self._endpoint_closer.close()
        self._service.close(self._group)
