"""Reads and writes the state topic on Kafka, for the store in store/topic_store.py.

One producer does all the writing. One consumer, on a thread of its own, follows the manifest
partition. Chunks are read on the caller's thread, with a consumer from a pool. None of the
consumers joins a group.

`open_store` chooses between the state topic and a folder.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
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
from ..store.directory_store import DirectoryStore
from ..store.topic_store import MANIFEST_PARTITION, StateRecord, TopicStore
from .admin import ClusterAdmin
from .client_factory import ClientFactory, close_with_timeout, raise_if_fatal

_MAX_BATCH_BYTES = 2 * 1024 * 1024  # in flight at once; each batch has the producer's whole timeout
_READ_TIMEOUT_SECONDS = 5
_POLL_SECONDS = 0.1
_MAX_POLL_MANIFESTS = 1000


class StateTopicClient:
    """The `StateTopic` on a Kafka cluster. Any thread may call it."""

    def __init__(
        self, names: DeploymentNames, clients: ClientFactory, cluster: ClusterAdmin
    ) -> None:
        self.name = names.state
        self._group = names.name
        self._clients = clients
        self._cluster = cluster

        self._producer: Producer | None = None  # created by the first write
        self._producer_lock = threading.Lock()  # so that only one thread creates it

        self._idle_consumers: list[Consumer] = []  # for chunks; one for each concurrent read
        self._unreachable_until: dict[int, float] = {}  # by partition

        # The thread that follows the manifest partition, and how far it has come.
        self._manifest_thread: threading.Thread | None = None
        self._manifest_progress = threading.Condition()
        self._manifest_position = 0
        self._manifest_error: ClusterError | None = None  # one that no retry fixes
        self._manifests_stalled = False  # the brokers answer, but the manifests do not arrive
        self._closing = threading.Event()

    @property
    def partitions(self) -> int:
        return len(self._cluster.partitions([self.name]))

    def append(self, partition: int, records: Iterable[StateRecord]) -> int:
        return min(self._send_batch(partition, batch) for batch in _split_into_batches(records))

    def post(self, record: StateRecord) -> None:
        producer = self._get_producer()
        self._produce(producer, MANIFEST_PARTITION, record, on_delivery=None)
        producer.poll(0)

    def read(self, partition: int, start: int) -> Generator[StateRecord, None, None]:
        """Yield the partition's records from offset `start` to its end."""
        # Fail at once if the partition has just timed out, so that each shard does not wait again.
        if time.monotonic() < self._unreachable_until.get(partition, 0.0):
            raise self._timeout_error()
        try:
            consumer = self._idle_consumers.pop()
        except IndexError:
            consumer = self._clients.chunk_consumer(self._group)
        consumer.assign([confluent_kafka.TopicPartition(self.name, partition, start)])
        reusable = True
        try:
            while (message := self._next_chunk(consumer, partition)) is not None:
                yield message.key() or b"", message.value()
        except StoreError:
            reusable = False  # after a broker restarts, a consumer may never fetch again
            raise
        finally:
            if reusable:
                consumer.unassign()
                self._idle_consumers.append(consumer)
            else:
                close_with_timeout(consumer)

    def follow(self, on_record: Callable[[StateRecord], None]) -> None:
        self._manifest_thread = threading.Thread(
            target=self._follow,
            args=[self._new_manifest_consumer(), on_record],
            name="ksketch-manifests",
            daemon=True,
        )
        self._manifest_thread.start()

    def catch_up(self) -> None:
        """Wait until the manifest thread has read every manifest that is in the topic now."""
        self._poll_idle_clients()
        try:
            end_offset = self._cluster.end_offset(TopicPartition(self.name, MANIFEST_PARTITION))
        except ClusterError as error:
            raise StoreError(str(error)) from None
        with self._manifest_progress:
            while self._manifest_position < end_offset:
                if self._manifest_error is None:
                    advanced = self._manifest_progress.wait(_READ_TIMEOUT_SECONDS)
                    if advanced:
                        continue
                # Unless an error explains the lack of progress, the manifest consumer is stuck.
                self._manifests_stalled = self._manifest_error is None
                if self._manifest_error is not None:
                    raise StoreError(str(self._manifest_error))
                raise self._timeout_error()

    def close(self) -> None:
        """Stop following, and close the clients. Call it once no other thread uses them."""
        self._closing.set()
        if self._manifest_thread is not None:
            self._manifest_thread.join()
        while self._idle_consumers:
            self._idle_consumers.pop().close()
        if self._producer is not None:
            self._producer.flush(1)

    def _poll_idle_clients(self) -> None:
        """Poll the producer and one idle consumer, or errors would pile up in them in an outage."""
        if self._producer is not None:
            self._producer.poll(0)
        with suppress(IndexError):
            consumer = self._idle_consumers.pop(0)
            consumer.poll(0)
            self._idle_consumers.append(consumer)

    def _get_producer(self) -> Producer:
        with self._producer_lock:
            if self._producer is None:
                self._producer = self._clients.state_producer()
            return self._producer

    def _send_batch(self, partition: int, records: list[StateRecord]) -> int:
        """Write the records, wait for every delivery report, and return the lowest offset."""
        reports: list[tuple[KafkaError | None, int]] = []

        def on_delivery(error: KafkaError | None, message: Message) -> None:
            reports.append((error, message.offset() or 0))

        producer = self._get_producer()
        for record in records:
            self._produce(producer, partition, record, on_delivery)
        while len(reports) < len(records):  # every report comes within the producer's timeout
            producer.poll(0.01)  # briefly, because another thread's poll may serve these reports
        for error, _ in reports:
            if error is not None:
                raise self._write_error(error)
        return min(offset for _, offset in reports)

    def _produce(
        self,
        producer: Producer,
        partition: int,
        record: StateRecord,
        on_delivery: Callable[..., None] | None,
    ) -> None:
        """Queue one record in the producer, without waiting for its delivery."""
        key, value = record
        try:
            producer.produce(self.name, value, key, partition, on_delivery=on_delivery)
        except KafkaException as error:
            raise self._write_error(error.args[0]) from None
        except BufferError:
            raise self._write_error(KafkaError(KafkaError._QUEUE_FULL)) from None

    def _next_chunk(self, consumer: Consumer, partition: int) -> Message | None:
        """Wait for the consumer's next record. Return None at the partition's end."""
        deadline = time.monotonic() + _READ_TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            message = consumer.poll(_POLL_SECONDS)
            if message is None:
                continue
            error = message.error()
            if error is None:
                return message
            if error.code() == KafkaError._PARTITION_EOF:
                return None
            if fatal_error := self._as_fatal_error(error):
                raise StoreError(str(fatal_error))
        self._unreachable_until[partition] = time.monotonic() + _READ_TIMEOUT_SECONDS
        raise self._timeout_error()

    def _new_manifest_consumer(self) -> Consumer:
        """Create a consumer of the manifest partition, at the position reached so far."""
        consumer = self._clients.manifest_consumer(self._group)
        start = self._manifest_position or OFFSET_BEGINNING
        consumer.assign([confluent_kafka.TopicPartition(self.name, MANIFEST_PARTITION, start)])
        return consumer

    def _follow(self, consumer: Consumer, on_record: Callable[[StateRecord], None]) -> None:
        """Pass on each record of the manifest partition. Tell `catch_up` of progress and errors."""
        while not self._closing.is_set():
            if self._manifests_stalled:
                close_with_timeout(consumer)
                consumer = self._new_manifest_consumer()
                self._manifests_stalled = False
            first = consumer.poll(_POLL_SECONDS)
            if first is None:
                continue
            position = self._manifest_position
            fatal_error = None
            for message in [first, *consumer.consume(_MAX_POLL_MANIFESTS, 0)]:
                error = message.error()
                if error is None:
                    on_record((message.key() or b"", message.value()))
                    position = (message.offset() or 0) + 1
                elif error.code() == KafkaError._PARTITION_EOF:
                    position = message.offset() or 0
                else:
                    fatal_error = self._as_fatal_error(error)
            with self._manifest_progress:
                if position != self._manifest_position or fatal_error is not None:
                    self._manifest_position = position
                    self._manifest_error = fatal_error
                    self._manifest_progress.notify_all()
        consumer.close()

    def _as_fatal_error(self, error: KafkaError) -> ClusterError | None:
        """Return the exception for a consumer's error that no retry fixes, and None for others."""
        # These consumers join no group, so they need no permission for one.
        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            try:
                raise_if_fatal(error, self._clients, self._group, self.name)
            except ClusterError as fatal_error:
                return fatal_error
        return None

    def _write_error(self, error: KafkaError) -> StoreError:
        remedies = {
            KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant Write on that topic",
            KafkaError.MSG_SIZE_TOO_LARGE: "set its max.message.bytes to 1048588",
        }
        remedy = remedies.get(
            error.code(), "check the brokers, their disks and the topic's replicas"
        )
        return StoreError(f"cannot write to topic {self.name}: {error.str()}; {remedy}")

    def _timeout_error(self) -> StoreError:
        return StoreError(
            f"cannot read topic {self.name}: no answer in {_READ_TIMEOUT_SECONDS} s; "
            "check the brokers"
        )


def _split_into_batches(records: Iterable[StateRecord]) -> Iterator[list[StateRecord]]:
    """Yield the records in lists, each of which ends once it reaches `_MAX_BATCH_BYTES`."""
    batch: list[StateRecord] = []
    size = 0
    for key, value in records:
        batch.append((key, value))
        size += len(key) + len(value or b"")
        if size >= _MAX_BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def open_store(
    names: DeploymentNames,
    folder: Path | None,
    clients: ClientFactory,
    cluster: ClusterAdmin,
    stack: ExitStack,
) -> DirectoryStore | TopicStore:
    """Open the deployment's store: in `folder` if one is given, and otherwise in the state topic.

    `cluster` must already have looked that topic up. Closing `stack` closes the store.
    """
    if folder is not None:
        return DirectoryStore(folder / names.name)
    topic = stack.enter_context(closing(StateTopicClient(names, clients, cluster)))
    return TopicStore(topic)
