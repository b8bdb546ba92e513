"""The state topic's records, on Kafka.

Opens the store that the settings name.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import cached_property
from pathlib import Path

import confluent_kafka
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    Producer,
)

from ..errors import ClusterError, StoreError
from ..kafka_types import TopicPartition
from ..settings.model import DeploymentNames
from ..store.directory import DirectoryStore
from ..store.topic import MANIFEST_PARTITION, StateRecord, TopicStore
from .admin import ClusterAdmin
from .client_factory import ClientFactory, close_with_timeout, raise_if_fatal

_WINDOW_BYTES = 2 * 1024 * 1024  # in flight; each window has the whole timeout
_READ_SECONDS = 5
_POLL_SECONDS = 0.1


class StateTopicClient:
    def __init__(
        self, names: DeploymentNames, clients: ClientFactory, cluster: ClusterAdmin
    ) -> None:
        self.name, self._group = names.state, names.name
        self._clients, self._cluster = clients, cluster
        self._writing = threading.Lock()
        self._idle_readers: list[Consumer] = []  # one for each thread that has read at once
        self._silent_until: dict[int, float] = {}  # by partition
        self._advanced = threading.Condition()
        self._position = 0  # in the index
        self._stuck = False  # the brokers answer, and yet the index does not arrive
        self._refusal: ClusterError | None = None
        self._closing = threading.Event()
        self._follower: threading.Thread | None = None

    @property
    def partitions(self) -> int:
        return len(self._cluster.partitions([self.name]))

    @cached_property
    def _producer(self) -> Producer:
        return self._clients.state_producer()

    def append(self, partition: int, records: Iterable[StateRecord]) -> int:
        return min(self._send(partition, window) for window in _windows(records))

    def post(self, record: StateRecord) -> None:
        self._produce(MANIFEST_PARTITION, record, None)
        self._producer.poll(0)

    def read(self, partition: int, start: int) -> Generator[StateRecord, None, None]:
        # A partition that is down is waited for once, not once for each shard in it.
        if time.monotonic() < self._silent_until.get(partition, 0.0):
            raise self._silence()
        try:
            consumer = self._idle_readers.pop()
        except IndexError:
            consumer = self._clients.chunk_consumer(self._group)
        consumer.assign([confluent_kafka.TopicPartition(self.name, partition, start)])
        sound = True
        try:
            while (message := self._next_chunk(consumer, partition)) is not None:
                yield message.key() or b"", message.value()
        except StoreError:
            sound = False  # after a broker's restart, a consumer can stay silent for good
            raise
        finally:
            if sound:
                consumer.unassign()
                self._idle_readers.append(consumer)
            else:
                close_with_timeout(consumer)

    def follow(self, take: Callable[[StateRecord], None]) -> None:
        self._follower = threading.Thread(
            target=self._follow,
            args=[self._index_consumer(), take],
            name="ksketch-index",
            daemon=True,
        )
        self._follower.start()

    def catch_up(self) -> None:
        self._drain()
        try:
            end = self._cluster.end_offset(TopicPartition(self.name, MANIFEST_PARTITION))
        except ClusterError as error:
            raise StoreError(str(error)) from None
        with self._advanced:
            while self._position < end:
                if self._refusal or not self._advanced.wait(_READ_SECONDS):
                    self._stuck = not self._refusal
                    raise StoreError(str(self._refusal)) if self._refusal else self._silence()

    def close(self) -> None:
        """Call it once no other thread uses the log."""
        self._closing.set()
        if self._follower is not None:
            self._follower.join()
        while self._idle_readers:
            self._idle_readers.pop().close()
        if "_producer" in vars(self):
            self._producer.flush(1)

    def _drain(self) -> None:
        """In an outage, errors pile up in a client that nobody polls."""
        if "_producer" in vars(self):
            self._producer.poll(0)
        with suppress(IndexError):
            consumer = self._idle_readers.pop(0)
            consumer.poll(0)
            self._idle_readers.append(consumer)

    def _send(self, partition: int, records: list[StateRecord]) -> int:
        reports: list[tuple[KafkaError | None, int]] = []

        def report(error: KafkaError | None, message: Message) -> None:
            reports.append((error, message.offset() or 0))

        for record in records:
            self._produce(partition, record, report)
        while len(reports) < len(records):  # each gets its report within the producer's timeout
            self._producer.poll(0.01)  # briefly, because another thread may serve the reports
        for error, _ in reports:
            if error is not None:
                raise self._write_failure(error)
        return min(offset for _, offset in reports)

    def _produce(
        self, partition: int, record: StateRecord, report: Callable[..., None] | None
    ) -> None:
        with self._writing:  # so that one thread makes the producer
            producer = self._producer
        try:
            producer.produce(self.name, record[1], record[0], partition, on_delivery=report)
        except KafkaException as error:
            raise self._write_failure(error.args[0]) from None
        except BufferError:
            raise self._write_failure(KafkaError(KafkaError._QUEUE_FULL)) from None

    def _write_failure(self, error: KafkaError) -> StoreError:
        remedy = {
            KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant Write on that topic",
            KafkaError.MSG_SIZE_TOO_LARGE: "set its max.message.bytes to 1048588",
        }.get(error.code(), "check the brokers, their disks and the topic's replicas")
        return StoreError(f"cannot write to topic {self.name}: {error.str()}; {remedy}")

    def _next_chunk(self, consumer: Consumer, partition: int) -> Message | None:
        """None at the partition's end."""
        deadline = time.monotonic() + _READ_SECONDS
        while time.monotonic() < deadline:
            if (message := consumer.poll(_POLL_SECONDS)) is None:
                continue
            if (error := message.error()) is None:
                return message
            if error.code() == KafkaError._PARTITION_EOF:
                return None
            if refusal := self._refusal_in(error):
                raise StoreError(str(refusal))
        self._silent_until[partition] = time.monotonic() + _READ_SECONDS
        raise self._silence()

    def _index_consumer(self) -> Consumer:
        consumer = self._clients.manifest_consumer(self._group)
        consumer.assign(
            [
                confluent_kafka.TopicPartition(
                    self.name, MANIFEST_PARTITION, self._position or OFFSET_BEGINNING
                )
            ]
        )
        return consumer

    def _follow(self, consumer: Consumer, take: Callable[[StateRecord], None]) -> None:
        while not self._closing.is_set():
            if self._stuck:
                close_with_timeout(consumer)
                consumer, self._stuck = self._index_consumer(), False
            if (first := consumer.poll(_POLL_SECONDS)) is None:
                continue
            position, refusal = self._position, None
            for message in [first, *consumer.consume(1000, 0)]:
                if (error := message.error()) is None:
                    take((message.key() or b"", message.value()))
                    position = (message.offset() or 0) + 1
                elif error.code() == KafkaError._PARTITION_EOF:
                    position = message.offset() or 0
                else:
                    refusal = self._refusal_in(error)
            with self._advanced:
                if position != self._position or refusal:
                    self._position, self._refusal = position, refusal
                    self._advanced.notify_all()
        consumer.close()

    def _refusal_in(self, error: KafkaError) -> ClusterError | None:
        # These consumers join no group, so they need no right to one.
        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            try:
                raise_if_fatal(error, self._clients, self._group, self.name)
            except ClusterError as refusal:
                return refusal
        return None

    def _silence(self) -> StoreError:
        return StoreError(
            f"cannot read topic {self.name}: no answer in {_READ_SECONDS} s; check the brokers"
        )


def _windows(records: Iterable[StateRecord]) -> Iterator[list[StateRecord]]:
    window: list[StateRecord] = []
    size = 0
    for key, value in records:
        window.append((key, value))
        size += len(key) + len(value or b"")
        if size >= _WINDOW_BYTES:
            yield window
            window, size = [], 0
    if window:
        yield window


def open_store(
    names: DeploymentNames,
    folder: Path | None,
    clients: ClientFactory,
    cluster: ClusterAdmin,
    stack: ExitStack,
) -> DirectoryStore | TopicStore:
    """With no folder, the state topic, which the cluster must have seen. `stack` closes it."""
    if folder is not None:
        return DirectoryStore(folder / names.name)
    return TopicStore(stack.enter_context(closing(StateTopicClient(names, clients, cluster))))
