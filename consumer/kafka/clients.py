"""Builds Kafka clients from our tuning, the user's properties, and those that must not change."""

import logging
import threading
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ..errors import ClusterError, SettingsError
from ..logs import Throttle, log

Client = TypeVar("Client")

# With librdkafka's defaults, a full queue pauses fetching for a second.
FETCH_TUNING = {
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 10,
    # This also caps one fetch. A small record takes many times its size in the queue.
    "queued.max.messages.kbytes": 4096,
}

REJOIN_SECONDS = 1  # after a GroupGoneError, in case it comes again

# With librdkafka's default, a client can take ten seconds to notice that a broker is back.
_DEFAULTS = {"client.id": "ksketch", "reconnect.backoff.max.ms": 1000}
_PRODUCER_ALIASES = {
    "request.required.acks",
    "delivery.timeout.ms",
    "queue.buffering.max.ms",
    "compression.type",
}

# property: (its only value, why)
_FIXED = {
    "enable.auto.commit": ("false", "offsets are committed only after a checkpoint"),
    "enable.auto.offset.store": ("false", "offsets are committed only after a checkpoint"),
    "auto.offset.reset": ("error", "a jump in offsets would lose records unnoticed"),
    "isolation.level": ("read_committed", "aborted records must not be counted"),
    "enable.partition.eof": ("true", "it tells a shard that it has caught up"),
    "allow.auto.create.topics": ("false", "a mistyped name would become a topic"),
}
_REFUSED = {
    "group.id": "the group is the deployment's name; use --name",
    "partition.assignment.strategy": "ksketch needs cooperative rebalancing",
    "transactional.id": "ksketch writes no transactions",
    "auto.commit.enable": _FIXED["enable.auto.commit"][1],
}
_HOPELESS = {
    KafkaError._FATAL,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_SESSION_TIMEOUT,
}


class GroupGoneError(ClusterError):
    """The coordinator has forgotten the group. That ends a consumer, but a new one can join."""


class Clients:
    """The clients of one process, which share a cluster and a log."""

    def __init__(self, properties: Mapping[str, object]) -> None:
        for given, value in properties.items():
            name = given.removeprefix("topic.")
            if name in _REFUSED:
                raise SettingsError(f"Kafka property {name} cannot be set: {_REFUSED[name]}")
            if name in _FIXED and str(value).lower() != _FIXED[name][0]:
                raise SettingsError(
                    f"Kafka property {name} must stay {_FIXED[name][0]}: {_FIXED[name][1]}"
                )
        self._properties = {name: v for name, v in properties.items() if name not in _FIXED}
        self._throttle = Throttle()
        self.bootstrap = properties["bootstrap.servers"]
        self.last_error: KafkaError | None = None
        self.log_errors = False  # until the first connection, errors are reported by raising

    def admin(self, *, auto_create: bool = False) -> AdminClient:
        return self._build(AdminClient, {}, {"allow.auto.create.topics": auto_create})

    def producer(self) -> Producer:
        tuning = {"linger.ms": 0, "message.timeout.ms": 30_000}
        return self._build(Producer, tuning, {"allow.auto.create.topics": False})

    def update_producer(self) -> Producer:
        """For records that will be counted: a retry must not write one twice."""
        tuning = {"linger.ms": 20, "compression.codec": "lz4", "message.timeout.ms": 60_000}
        fixed = {"enable.idempotence": True, "acks": "all", "allow.auto.create.topics": False}
        return self._build(Producer, tuning, fixed, without={*fixed, "request.required.acks"})

    def state_producer(self) -> Producer:
        # The batch size keeps any batch from being larger than one whole chunk.
        sizes = {"message.max.bytes": 1_000_000, "batch.size": 256 * 1024}
        return self._durable_producer({**sizes, "compression.codec": "none"})

    def dead_letter_producer(self) -> Producer:
        """A letter is as large as its record, and only the topic should limit that."""
        return self._durable_producer({"message.max.bytes": 10**9, "compression.codec": "zstd"})

    def _durable_producer(self, own: Mapping[str, object]) -> Producer:
        """Whatever the user's properties say, a record counts as saved only on all replicas."""
        fixed = {
            "acks": "all",
            "enable.idempotence": False,  # a repeated record is harmless, and a fatal error is not
            "message.timeout.ms": 10_000,
            "linger.ms": 0,
            "delivery.report.only.error": False,
            "allow.auto.create.topics": False,
            **own,
        }
        return self._build(Producer, {}, fixed, without={*fixed, *_PRODUCER_ALIASES})

    def group_consumer(
        self, group: str, on_commit: Callable[..., None], on_statistics: Callable[[str], None]
    ) -> Consumer:
        # The refresh interval bounds how long an added partition goes unread.
        tuning = {"topic.metadata.refresh.interval.ms": 10_000}
        fixed: dict[str, object] = {"on_commit": on_commit}
        if self._properties.get("group.protocol") == "consumer":
            fixed |= {"stats_cb": on_statistics, "statistics.interval.ms": 1000}
        return self._consumer(group, tuning, fixed)

    def record_consumer(self, group: str) -> Consumer:
        return self._consumer(group, FETCH_TUNING, {})

    def index_consumer(self, group: str) -> Consumer:
        fixed = {"auto.offset.reset": "earliest", "fetch.min.bytes": 1, "fetch.wait.max.ms": 500}
        return self._consumer(group, FETCH_TUNING, fixed)

    def chunk_consumer(self, group: str) -> Consumer:
        """It reads short stretches, so it neither waits for more nor fetches far ahead."""
        fixed = {"auto.offset.reset": "earliest", "queued.max.messages.kbytes": 2048}
        return self._consumer(group, {}, {**FETCH_TUNING, **fixed, "fetch.min.bytes": 1})

    def message_consumer(self, group: str) -> Consumer:
        """For requests or replies, where a gap is harmless and old messages are passed over."""
        tuning = {"fetch.wait.max.ms": 100}
        fixed = {"auto.offset.reset": "earliest", "enable.partition.eof": False}
        return self._consumer(group, FETCH_TUNING | tuning, fixed)

    def note(self, error: KafkaError) -> None:
        """Record an error that librdkafka will retry by itself."""
        if error.code() != KafkaError._ALL_BROKERS_DOWN or self.last_error is None:
            self.last_error = error
        if self.log_errors:
            self._throttle.warn(error.code(), "Kafka: %s", error.str())

    def log(self, level: int, _format: str, facility: str, client: str, text: str) -> None:
        """librdkafka's logger. FAIL repeats `note`; CONFWARN is about other clients' properties."""
        if level <= logging.DEBUG and "debug" in self._properties:
            log.info("Kafka %s %s: %s", client, facility, text)
        elif level >= logging.WARNING and facility not in {"FAIL", "CONFWARN", "ERROR"}:
            self._throttle.warn(facility, "Kafka %s: %s", facility, text)

    def _consumer(
        self, group: str, tuning: Mapping[str, object], fixed: Mapping[str, object]
    ) -> Consumer:
        if self._properties.get("group.protocol") != "consumer":  # there, the broker sets these
            # The session timeout is how long a killed worker's partitions go unread.
            tuning = {
                **tuning,
                "partition.assignment.strategy": "cooperative-sticky",
                "session.timeout.ms": 10_000,
                "heartbeat.interval.ms": 500,
            }
        always = {name: value for name, (value, _) in _FIXED.items()}
        return self._build(Consumer, tuning, {**always, "group.id": group, **fixed})

    def _build(
        self,
        kind: Callable[[dict[str, Any]], Client],
        tuning: Mapping[str, object],
        fixed: Mapping[str, object],
        without: Container[str] = (),
    ) -> Client:
        given = {
            name: value
            for name, value in self._properties.items()
            if name.removeprefix("topic.") not in without
        }
        config = {**_DEFAULTS, **tuning, **given, **fixed}
        try:
            return kind(config | {"error_cb": self.note, "logger": self})
        except (KafkaException, TypeError, ValueError) as error:
            raise SettingsError(f"a Kafka property is wrong: {describe(error)}") from None


def describe(error: Exception) -> str:
    cause = error.args[0] if error.args else error
    return cause.str() if isinstance(cause, KafkaError) else str(error)


def check_event(error: KafkaError, clients: Clients, group: str, topic: str | None) -> None:
    """Raise for a consumer's error that no retry mends. Log any other."""
    code = error.code()
    if code == KafkaError.GROUP_AUTHORIZATION_FAILED:
        raise ClusterError(f"not allowed to join group {group}; grant Read on that group")
    if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise ClusterError(f"not allowed to read topic {topic}; grant Read on it")
    if KafkaError(KafkaError.GROUP_ID_NOT_FOUND).str() in error.str():
        raise GroupGoneError(f"Kafka no longer knows group {group}")
    if error.fatal() or code in _HOPELESS:
        raise ClusterError(f"Kafka, in group {group}: {error.str()}; mend that and start again")
    clients.note(error)


def retire(consumer: Consumer, seconds: float = 0) -> None:
    """Close a consumer that may be stuck, and wait for that no longer than `seconds`."""

    def close() -> None:
        with suppress(KafkaException):
            consumer.close()

    closing = threading.Thread(target=close, daemon=True)
    closing.start()
    closing.join(seconds)
