"""`ksketch run`: the service, with a consumer, a poll loop and an HTTP endpoint of its own."""

import threading
import time
from contextlib import ExitStack, suppress

from confluent_kafka import KafkaException
from prometheus_client import CollectorRegistry, ProcessCollector

from .endpoint import Endpoint
from .errors import StateError
from .kafka.clients import Clients
from .logs import log
from .service import Service
from .settings.model import Settings

# Smaller batches drain a backlog more slowly, and so do larger ones.
BATCH = 500
_POLL_SECONDS = 0.02  # `consume` waits this long for a full batch, and so may a fresh answer
_CLOSE_SECONDS = 5


class Worker:
    """Connects when built, so that a wrong setting fails before anything runs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        clients = Clients(settings.properties)
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        with ExitStack() as on_failure:
            self._endpoint = on_failure.enter_context(Endpoint(settings.listen, registry))
            self._service = Service(settings, clients, registry)
            on_commit = self._service.member.on_commit
            self._consumer = clients.record_consumer(settings.names.name, on_commit)
            on_failure.pop_all()

    def run(self, stop: threading.Event) -> None:
        """Count records until `stop` is set, then checkpoint and leave the group."""
        service, member, consumer = self._service, self._service.member, self._consumer
        names = self._settings.names
        threading.Thread(target=self._endpoint.serve_forever, args=[0.1], daemon=True).start()
        log.info("metrics at %s/metrics", self._endpoint.url)
        log.info("joining group %s; requests go to topic %s", names.name, names.control)
        try:
            service.start()
            consumer.subscribe(
                self._settings.topics, member.on_assign, member.on_revoke, member.on_lost
            )
            while not stop.is_set():
                member.ingest(consumer, consumer.consume(BATCH, _POLL_SECONDS))
                service.check()
        except BaseException:
            with suppress(StateError):  # the checkpointer logs it, and it must not hide the cause
                service.stop()
            raise
        else:
            service.stop()
        finally:
            self._close()
        log.info("stopped, with every shard that it still owned in a checkpoint")

    def _close(self) -> None:
        """Leaving the group is a courtesy, and with the brokers down it could take minutes."""

        def leave() -> None:
            with suppress(KafkaException):
                self._consumer.close()

        deadline = time.monotonic() + _CLOSE_SECONDS
        leaving = threading.Thread(target=leave, daemon=True)
        leaving.start()
        self._endpoint.shutdown()
        self._endpoint.server_close()
        leaving.join(_CLOSE_SECONDS)
        self._service.join(deadline)
