"""Asks a running deployment questions over its control topic."""

import threading
import time
from collections.abc import Mapping
from typing import Self

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ..errors import ClusterError, QueryError, SettingsError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory, raise_if_fatal
from ..logs import log
from ..query import protocol
from ..query.methods import QueryMethods
from ..query.protocol import DEFAULT_TIMEOUT_SECONDS
from ..settings.model import DeploymentNames

_GRACE_SECONDS = 2  # lets the worker's own reply to a timeout, which gives the cause, arrive
_LOG_WAITING_AFTER_SECONDS = 3


class Client(QueryMethods):
    """A connection to the deployment called `name`, or to the one whose first topic is `topic`.

    `properties` go to librdkafka. Threads that share a client take turns.
    """

    def __init__(
        self,
        bootstrap_server: str,
        topic: str | None = None,
        *,
        name: str | None = None,
        timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        if not isinstance(bootstrap_server, str):
            raise SettingsError('bootstrap_server must be text, like "one:9092,other:9092"')
        self._names = names = DeploymentNames.choose(name, [] if topic is None else [topic])
        super().__init__(timeout_seconds)
        self._lock = threading.Lock()
        self._closed = False
        self._clients = clients = ClientFactory(
            {**(properties or {}), "bootstrap.servers": bootstrap_server}
        )
        cluster = ClusterAdmin(clients)
        cluster.connect(names.control)
        if not (cluster.wait_for_topic(names.control) and cluster.wait_for_topic(names.replies)):
            raise ClusterError(
                f"no deployment called {names.name} has run at {bootstrap_server}; "
                "start `ksketch run` first, or check the name or topic"
            )
        # Numbers, not "the end": that would be looked up later, perhaps after a reply is written.
        starts = cluster.end_offsets([names.replies])
        self._producer = clients.producer()
        self._consumer = clients.message_consumer(f"{names.name}.client")
        self._consumer.assign([TopicPartition(*p, offset) for p, offset in starts.items()])

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                self._producer.purge()
                self._producer.poll(0)
                self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        with self._lock:
            if self._closed:
                raise ClusterError("this client has been closed; open another")
            return self._round_trip(key, payload, timeout)

    def _round_trip(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        names = self._names
        reports: list[KafkaError | None] = []
        try:
            self._producer.produce(
                names.control, payload, key, on_delivery=lambda error, _: reports.append(error)
            )
        except KafkaException as error:
            reports.append(error.args[0])
        started, warned = time.monotonic(), False
        while (waited := time.monotonic() - started) < timeout + _GRACE_SECONDS:
            self._producer.poll(0)
            for refusal in filter(None, reports):
                raise ClusterError(
                    f"cannot write to {names.control}: {refusal.str()}; "
                    "check the brokers, and that this user has Write on that topic"
                )
            message = self._consumer.poll(0.1)
            if message is not None and (problem := message.error()) is not None:
                # This consumer joins no group, so it needs no right to one.
                if problem.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise_if_fatal(problem, self._clients, names.name, names.replies)
            elif message is not None and message.key() == key:
                return protocol.decode_reply(message.value() or b"")
            if waited > _LOG_WAITING_AFTER_SECONDS and not warned:
                log.info("waiting up to %g s for an answer from %s", timeout, names.name)
                warned = True
        cause = "is `ksketch run` running?" if reports else "Kafka did not take the request"
        raise QueryError("timeout", f"no answer from {names.name} in {timeout:g} s; {cause}")
