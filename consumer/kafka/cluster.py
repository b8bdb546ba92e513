"""What ksketch asks of the cluster itself: topics, their partitions and their ends."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ClusterMetadata, OffsetSpec
from confluent_kafka.cimpl import NewTopic

from ..errors import ClusterError
from ..logs import log
from ..records.runs import Partition
from ..text import did_you_mean
from .clients import Clients, describe

TIMEOUT_SECONDS = 10
_CONNECT_ATTEMPTS = (1, 2, 3, 4)  # seconds; short at first, because Ctrl-C waits for each

_MESSAGE_TOPIC = {
    "cleanup.policy": "delete",
    "retention.ms": "3600000",
    "segment.ms": "3600000",
    # A request's age must not depend on its sender's clock.
    "message.timestamp.type": "LogAppendTime",
}
_LEADER_IS_CHANGING = {
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
}


def _attempts() -> Iterator[None]:
    """Yields at once, and then after growing pauses, for three seconds in all."""
    for pause in (0, 0.05, 0.15, 0.4, 0.8, 1.6):
        time.sleep(pause)
        yield


class Cluster:
    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._admin = clients.admin()
        self._partition_counts: dict[str, int] = {}
        self._has_controller = True

    def connect(self, topic: str) -> None:
        """Wait for any broker to answer a question about `topic`."""
        for seconds in _CONNECT_ATTEMPTS:
            with suppress(KafkaException):
                metadata = self._admin.list_topics(topic, timeout=seconds)
                # librdkafka's embedded broker has none, and admin requests time out on it.
                self._has_controller = metadata.controller_id in metadata.brokers
                self._clients.log_errors = True
                return
            self._admin.poll(0)
            error = self._clients.last_error
            if error is not None and error.code() == KafkaError._AUTHENTICATION:
                break
            if seconds == _CONNECT_ATTEMPTS[0]:
                log.warning("waiting for Kafka at %s", self._clients.bootstrap)
        cause = self._clients.last_error.str() if self._clients.last_error else "no answer"
        raise ClusterError(
            f"cannot reach Kafka at {self._clients.bootstrap}: {cause}; "
            "check the address (-b), that the broker is up, and any security properties (-X)"
        )

    def exists(self, topic: str) -> bool:
        """Ask the brokers, and remember the topic's partitions."""
        found = self._metadata(topic).topics[topic]
        if found.error is None:
            self._partition_counts[topic] = len(found.partitions)
        elif found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ClusterError(f"not allowed to see topic {topic}; grant Describe on it")
        elif found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise ClusterError(f"cannot look up topic {topic}: {found.error.str()}; try again")
        return found.error is None

    def appears(self, topic: str) -> bool:
        """As `exists`, but gives a topic that is being created a few seconds."""
        return any(self.exists(topic) for _ in _attempts())

    def require(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if not self.exists(topic):
                hint = did_you_mean(topic, self._metadata(None).topics) or "; create it first"
                raise ClusterError(
                    f"there is no topic {topic!r} at {self._clients.bootstrap}{hint}"
                )

    def create_missing(self, topics: Iterable[str]) -> None:
        """Topics for short-lived messages. Where they exist, no admin right is needed."""
        for topic in topics:
            if self.exists(topic):
                continue
            try:
                if self._has_controller:
                    new = NewTopic(topic, 1, -1, config=_MESSAGE_TOPIC)
                    self._admin.create_topics([new], request_timeout=TIMEOUT_SECONDS)[
                        topic
                    ].result()
                else:
                    self._clients.admin(auto_create=True).list_topics(topic, TIMEOUT_SECONDS)
                log.info("created topic %s", topic)
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise ClusterError(
                        f"cannot create topic {topic}: {describe(error)}; "
                        "grant Create on it, or create it yourself with one partition"
                    ) from None
            # The brokers hear of a new topic a moment after the controller has answered.
            if not self.appears(topic):
                raise ClusterError(f"topic {topic} was created but is not ready; start again")

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        """The ids that the brokers give. Before Kafka 2.8 they are all zero."""
        if not self._has_controller:
            return {}
        futures = self._admin.describe_topics(
            TopicCollection(list(topics)), request_timeout=TIMEOUT_SECONDS
        )
        try:
            ids = {topic: future.result().topic_id for topic, future in futures.items()}
        except KafkaException as error:
            raise self._failure("describe the topics", error) from None
        return {
            topic: str(uuid)
            for topic, uuid in ids.items()
            if uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
        }

    def partitions(self, topics: Iterable[str]) -> list[Partition]:
        """As `exists` last saw them."""
        counts = self._partition_counts
        return [Partition(topic, number) for topic in topics for number in range(counts[topic])]

    def end_offsets(self, topics: Iterable[str]) -> dict[Partition, int]:
        """Where committed records end now. An open transaction holds its partition's end back."""
        topics = list(topics)
        for _ in _attempts():
            self.require(topics)
            futures = self._admin.list_offsets(
                {TopicPartition(*each): OffsetSpec.latest() for each in self.partitions(topics)},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=TIMEOUT_SECONDS,
            )
            try:
                return {
                    Partition(p.topic, p.partition): f.result().offset for p, f in futures.items()
                }
            except KafkaException as error:
                failure = self._failure("read the end offsets", error)
                if error.args[0].code() not in _LEADER_IS_CHANGING:
                    break
        raise failure

    def _metadata(self, topic: str | None) -> ClusterMetadata:
        self._admin.poll(0)  # drains the client's queue of errors and log lines
        try:
            metadata: ClusterMetadata = self._admin.list_topics(topic, timeout=TIMEOUT_SECONDS)
        except KafkaException as error:
            raise self._failure("read the topics' metadata", error) from None
        return metadata

    def _failure(self, action: str, error: KafkaException) -> ClusterError:
        return ClusterError(
            f"cannot {action} at {self._clients.bootstrap}: {describe(error)}; check the brokers"
        )
