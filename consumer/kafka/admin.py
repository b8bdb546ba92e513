"""What ksketch asks of the cluster itself: topics, their partitions and their ends."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import confluent_kafka
from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import ClusterMetadata, ConfigResource, OffsetSpec, ResourceType
from confluent_kafka.cimpl import NewTopic

from ..errors import ClusterError
from ..kafka_types import GroupCommit, OffsetRange, Positions, TopicPartition
from ..logs import log
from ..text import did_you_mean
from .client_factory import ClientFactory, error_text

TIMEOUT_SECONDS = 10
_GLANCE_SECONDS = 2
_NO_SUCH_RECORD = -1
_COMMITTED = IsolationLevel.READ_COMMITTED
_CONNECT_ATTEMPTS = (0.5, 0.5, 2, 3, 4)  # seconds; Ctrl-C and a refusal wait for each to end

_RIGHTS = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant Describe on the deployment's topics",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "grant Read on that group",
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


class ClusterAdmin:
    def __init__(self, clients: ClientFactory) -> None:
        self._clients = clients
        self._admin = clients.admin()
        self._partition_counts: dict[str, int] = {}
        self._topic_ids: dict[str, str] = {}
        self._offset_readers: dict[str, Consumer] = {}  # by group; they never join it
        self._asking_group = threading.Lock()
        self.known_end_offsets: Positions = {}  # replaced, not changed
        self._silent_until = 0.0
        self._has_controller = True

    def connect(self, topic: str) -> None:
        """Wait for any broker to answer a question about `topic`."""
        for attempt, seconds in enumerate(_CONNECT_ATTEMPTS):
            with suppress(KafkaException):
                metadata = self._admin.list_topics(topic, timeout=seconds)
                # librdkafka's embedded broker has no controller, and admin requests time out on it.
                self._has_controller = not (metadata.cluster_id or "").startswith("mockCluster")
                self._clients.log_errors = True
                return
            self._admin.poll(0)
            if (cause := self._clients.diagnose_connection()).permanent:
                raise ClusterError(
                    f"cannot connect to Kafka at {self._clients.bootstrap}: {cause.text}"
                )
            if attempt == 1:
                log.warning("waiting for Kafka at %s", self._clients.bootstrap)
        raise ClusterError(f"cannot reach Kafka at {self._clients.bootstrap}: {cause.text}")

    def exists(self, topic: str) -> bool:
        """Ask the brokers, and remember the topic's partitions."""
        found = self._metadata(topic).topics[topic]
        if found.error is None:
            self._partition_counts[topic] = len(found.partitions)
        elif found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ClusterError(
                f"not allowed to see topic {topic}; grant Describe on it, or Read or Write"
            )
        elif found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise ClusterError(f"cannot look up topic {topic}: {found.error.str()}; try again")
        return found.error is None

    def wait_for_topic(self, topic: str) -> bool:
        """As `exists`, but gives a topic that is being created a few seconds."""
        return any(self.exists(topic) for _ in _attempts())

    def require(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if not self.exists(topic):
                hint = did_you_mean(topic, self._metadata(None).topics) or "; create it first"
                raise ClusterError(
                    f"there is no topic {topic!r} at {self._clients.bootstrap}{hint}"
                )

    def create(self, topic: str, partitions: int, config: dict[str, str]) -> None:
        """Raises KafkaException."""
        if self._has_controller:
            new = NewTopic(topic, partitions, -1, config=config)
            self._admin.create_topics([new], request_timeout=TIMEOUT_SECONDS)[topic].result()
        else:
            self._clients.admin(auto_create=True).list_topics(topic, TIMEOUT_SECONDS)

    def topic_config(self, topic: str) -> dict[str, str] | None:
        """None if this user may not see it."""
        if not self._has_controller:
            return {}
        resource = ConfigResource(ResourceType.TOPIC, topic)
        for _ in _attempts():
            try:
                futures = self._admin.describe_configs([resource], request_timeout=TIMEOUT_SECONDS)
                entries = futures[resource].result()
                return {name: e.value for name, e in entries.items() if e.value is not None}
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    return None
                failure = self._failure(f"read the settings of topic {topic}", error)
                if error.args[0].code() not in _LEADER_IS_CHANGING:
                    break
        raise failure

    @property
    def topic_ids(self) -> Mapping[str, str]:
        return self._topic_ids

    def fetch_topic_ids(
        self, topics: Iterable[str], seconds: float = TIMEOUT_SECONDS
    ) -> dict[str, str]:
        """The ids that the brokers give. Before Kafka 2.8 they are all zero."""
        if not self._has_controller:
            return {}
        futures = self._admin.describe_topics(
            TopicCollection(list(topics)), request_timeout=seconds
        )
        try:
            uuids = {topic: future.result().topic_id for topic, future in futures.items()}
        except KafkaException as error:
            raise self._failure("describe the topics", error) from None
        ids = {
            topic: str(uuid)
            for topic, uuid in uuids.items()
            if uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
        }
        self._topic_ids.update(ids)
        return ids

    def current_topic_id(self, topic: str) -> str | None:
        if (asked := time.monotonic()) >= self._silent_until:
            try:
                self.fetch_topic_ids([topic], _GLANCE_SECONDS)
            except ClusterError:  # a checkpoint to a folder needs no broker
                now = time.monotonic()
                self._silent_until = now + (now - asked)  # no rest if the topic is merely absent
        return self._topic_ids.get(topic)

    def partitions(self, topics: Iterable[str]) -> list[TopicPartition]:
        """As `exists` last saw them."""
        counts = self._partition_counts
        return [
            TopicPartition(topic, number) for topic in topics for number in range(counts[topic])
        ]

    def end_offsets(self, topics: Iterable[str]) -> Positions:
        """Where committed records end now. An open transaction holds its partition's end back."""
        topics = list(topics)
        try:
            self.require(topics)
            ends = self._offsets(self.partitions(topics), OffsetSpec.latest(), _COMMITTED)
        except ClusterError:
            self.known_end_offsets = {}
            raise
        self.known_end_offsets = self.known_end_offsets | ends
        return ends

    def end_offset(self, partition: TopicPartition) -> int:
        self.require([partition.topic])
        return self._offsets([partition], OffsetSpec.latest(), _COMMITTED)[partition]

    def offsets_at(self, topic: str, milliseconds: int) -> Positions:
        """Each partition's first record of that time or later, or else its end."""
        ends = self.end_offsets([topic])
        spec = OffsetSpec.for_timestamp(milliseconds)
        found = self._offsets(list(ends), spec, _COMMITTED, least=_NO_SUCH_RECORD)
        return {p: ends[p] if at == _NO_SUCH_RECORD else at for p, at in found.items()}

    def offset_range(self, partition: TopicPartition) -> OffsetRange:
        low, high = (
            self._offsets([partition], spec, IsolationLevel.READ_UNCOMMITTED)[partition]
            for spec in (OffsetSpec.earliest(), OffsetSpec.latest())
        )
        return OffsetRange(self.fetch_topic_ids([partition.topic]).get(partition.topic), low, high)

    def last_commit(self, group: str, partition: TopicPartition) -> GroupCommit | None:
        """Not through the admin client: its calls to a coordinator can abort the process when a
        broker restarts (https://github.com/confluentinc/librdkafka/issues/4605).
        """
        with self._asking_group:
            if group not in self._offset_readers:
                self._offset_readers[group] = self._clients.record_consumer(group)
            try:
                asked = [confluent_kafka.TopicPartition(*partition)]
                (found,) = self._offset_readers[group].committed(asked, TIMEOUT_SECONDS)
                if found.error is not None:
                    raise KafkaException(found.error)
            except KafkaException as error:
                raise self._failure(f"read the offsets of group {group}", error) from None
        return (
            GroupCommit(found.offset, (found.metadata or "").split()) if found.offset >= 0 else None
        )

    def _offsets(
        self,
        partitions: Sequence[TopicPartition],
        spec: OffsetSpec,
        isolation: IsolationLevel,
        least: int = 0,
    ) -> Positions:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        for _ in _attempts():
            futures = self._admin.list_offsets(
                {confluent_kafka.TopicPartition(*each): spec for each in partitions},
                isolation_level=isolation,
                request_timeout=TIMEOUT_SECONDS,
            )
            try:
                found = {
                    TopicPartition(p.topic, p.partition): f.result().offset
                    for p, f in futures.items()
                }
                # Where a leader fails to answer, librdkafka gives -1001 and no error.
                if silent := [each for each in partitions if found.get(each, -1001) < least]:
                    text = f"the leader of {silent[0]} did not answer"
                    raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE, text))
                return found
            except KafkaException as error:
                failure = self._failure(f"read the offsets of topic {partitions[0].topic}", error)
                if error.args[0].code() not in _LEADER_IS_CHANGING or time.monotonic() > deadline:
                    break
        raise failure

    def _metadata(self, topic: str | None) -> ClusterMetadata:
        self._admin.poll(0)  # drains the client's queue of errors and log lines
        if self._asking_group.acquire(blocking=False):
            try:
                for outsider in self._offset_readers.values():
                    outsider.poll(0)
            finally:
                self._asking_group.release()
        try:
            metadata: ClusterMetadata = self._admin.list_topics(topic, timeout=TIMEOUT_SECONDS)
        except KafkaException as error:
            raise self._failure("read the topics' metadata", error) from None
        return metadata

    def _failure(self, action: str, error: KafkaException) -> ClusterError:
        remedy = _RIGHTS.get(error.args[0].code(), "check the brokers")
        return ClusterError(
            f"cannot {action} at {self._clients.bootstrap}: {error_text(error)}; {remedy}"
        )
