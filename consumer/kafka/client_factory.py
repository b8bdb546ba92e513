"""Builds Kafka clients from our tuning, the user's properties, and those that must not change."""

import logging
from collections import deque
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ..errors import ClusterError, SettingsError
from ..logs import LogThrottle, log
from ..settings.properties.redaction import Redactor, check_addresses
from ..settings.properties.reserved import FIXED_PROPERTIES, canonical_name, check_reserved
from ..timing import run_with_timeout
from .connection_errors import (
    ConnectionFailure,
    Diagnosis,
    build_remedy,
    describe_login_failure,
    diagnose,
)

_KafkaClient = TypeVar("_KafkaClient")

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
# Some values of these would reorder a producer's records, or clash with what is fixed for it.
_ORDERING = {"queuing.strategy", "enable.gapless.guarantee"}
# The blacklist is for subscriptions by pattern. Here it could only hide a topic that is needed.
_NOT_PASSED_ON = {*FIXED_PROPERTIES, "topic.blacklist"}
_FAILURES_KEPT = 64
_FATAL = {
    KafkaError._FATAL,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_SESSION_TIMEOUT,
}


class GroupGoneError(ClusterError):
    """The coordinator has forgotten the group. That ends a consumer, but a new one can join."""


class ClientFactory:
    """The clients of one process, which share a cluster and a log."""

    def __init__(self, properties: Mapping[str, object]) -> None:
        check_reserved(properties)
        check_addresses(properties["bootstrap.servers"], "bootstrap.servers")
        named = {canonical_name(name): value for name, value in properties.items()}
        self._properties = {name: v for name, v in named.items() if name not in _NOT_PASSED_ON}
        self._classic = str(named.get("group.protocol")).lower() != "consumer"
        self._throttle = LogThrottle()
        self._failures: deque[ConnectionFailure] = deque(maxlen=_FAILURES_KEPT)
        self.redact = Redactor(named)  # for any text that comes from librdkafka
        self.bootstrap = properties["bootstrap.servers"]
        self.log_errors = False  # until the first connection, errors are reported by raising

    def admin(self, *, auto_create: bool = False) -> AdminClient:
        return self._build(AdminClient, {}, {"allow.auto.create.topics": auto_create})

    def producer(self) -> Producer:
        tuning = {"linger.ms": 0, "message.timeout.ms": 30_000}
        return self._build(Producer, tuning, {"allow.auto.create.topics": False})

    def update_producer(self) -> Producer:
        """For records that will be counted: a retry must not write one twice."""
        tuning = {"linger.ms": 20, "compression.codec": "lz4", "message.timeout.ms": 60_000}
        fixed = {
            "enable.idempotence": True,
            "acks": "all",
            "delivery.report.only.error": False,
            "allow.auto.create.topics": False,
        }
        return self._build(Producer, tuning, fixed, {"retries", "max.in.flight", *_ORDERING})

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
        return self._build(Producer, {}, fixed, _ORDERING)

    def group_consumer(
        self, group: str, on_commit: Callable[..., None], on_statistics: Callable[[str], None]
    ) -> Consumer:
        # The refresh interval bounds how long an added partition goes unread.
        tuning = {"topic.metadata.refresh.interval.ms": 10_000}
        fixed: dict[str, object] = {"on_commit": on_commit}
        if not self._classic:
            fixed |= {"stats_cb": on_statistics, "statistics.interval.ms": 1000}
        return self._consumer(group, tuning, fixed)

    def record_consumer(self, group: str) -> Consumer:
        return self._consumer(group, FETCH_TUNING, {})

    def manifest_consumer(self, group: str) -> Consumer:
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

    def record_error(self, error: KafkaError) -> None:
        """Record an error that librdkafka will retry by itself."""
        code, text = error.code(), error.str()
        if not self.log_errors:
            self._failures.append(ConnectionFailure(code, text))
            return
        if code == KafkaError._AUTHENTICATION:  # as when a password has been changed
            text = describe_login_failure(text, self._properties)
        self._throttle.warn(code, "Kafka: %s", self.redact(text))

    def log(self, level: int, _format: str, facility: str, client: str, text: str) -> None:
        """librdkafka's logger. FAIL repeats `note`; CONFWARN is about other clients' properties."""
        if facility == "FAIL" and level > logging.DEBUG and not self.log_errors:
            self._failures.append(
                ConnectionFailure(KafkaError._TRANSPORT, text)
            )  # `note` gets no hang-ups
        if level <= logging.DEBUG and "debug" in self._properties:
            log.info("Kafka %s %s: %s", client, facility, self.redact(text))
        elif level >= logging.WARNING and facility not in {"FAIL", "CONFWARN", "ERROR"}:
            self._throttle.warn(facility, "Kafka %s: %s", facility, self.redact(text))

    def diagnose_connection(self) -> Diagnosis:
        text, lasting = diagnose(list(self._failures), self._properties)
        return Diagnosis(self.redact(text), lasting)

    def _consumer(
        self, group: str, tuning: Mapping[str, object], fixed: Mapping[str, object]
    ) -> Consumer:
        if self._classic:  # under the other protocol, the broker sets these
            # The session timeout is how long a killed worker's partitions go unread.
            tuning = {
                **tuning,
                "partition.assignment.strategy": "cooperative-sticky",
                "session.timeout.ms": 10_000,
                "heartbeat.interval.ms": 500,
            }
        always = {name: value for name, (value, _) in FIXED_PROPERTIES.items()}
        return self._build(Consumer, tuning, {**always, "group.id": group, **fixed})

    def _build(
        self,
        kind: Callable[[dict[str, Any]], _KafkaClient],
        tuning: Mapping[str, object],
        fixed: Mapping[str, object],
        without: Container[str] = (),
    ) -> _KafkaClient:
        given = {name: value for name, value in self._properties.items() if name not in without}
        config = {**_DEFAULTS, **tuning, **given, **fixed}
        if "reconnect.backoff.ms" in given and "reconnect.backoff.max.ms" not in given:
            del config["reconnect.backoff.max.ms"]  # ours might be below the user's first pause
        try:
            return kind(config | {"error_cb": self.record_error, "logger": self})
        except (KafkaException, AttributeError, TypeError, ValueError) as error:
            said = error_text(error)
        # Raised out here, so that it does not carry the uncensored error as its context.
        raise SettingsError(f"a Kafka property is wrong: {self.redact(said)}{build_remedy(said)}")


def error_text(error: Exception) -> str:
    cause = error.args[0] if error.args else error
    return cause.str() if isinstance(cause, KafkaError) else str(error)


def raise_if_fatal(
    error: KafkaError, clients: ClientFactory, group: str, topic: str | None
) -> None:
    """Raise for a consumer's error that no retry mends. Log any other."""
    code = error.code()
    if code == KafkaError.GROUP_AUTHORIZATION_FAILED:
        raise ClusterError(f"not allowed to join group {group}; grant Read on that group")
    if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise ClusterError(f"not allowed to read topic {topic}; grant Read on it")
    if KafkaError(KafkaError.GROUP_ID_NOT_FOUND).str() in error.str():
        raise GroupGoneError(f"Kafka no longer knows group {group}")
    if error.fatal() or code in _FATAL:
        said = clients.redact(error.str())
        raise ClusterError(f"Kafka, in group {group}: {said}; mend that and start again")
    clients.record_error(error)


def close_with_timeout(consumer: Consumer, seconds: float = 0) -> None:
    """Close a consumer that may be stuck, and wait for that no longer than `seconds`."""

    def close() -> None:
        with suppress(KafkaException):
            consumer.close()

    run_with_timeout(seconds, close)
