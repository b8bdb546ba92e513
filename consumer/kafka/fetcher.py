"""Fetches the records of restored partitions, and gives them to the engine, on the poll thread.

A partition goes through these stages:

  - `add_partitions` requests its restore.
  - When the restore is done, `finish_poll` installs it in the engine and starts fetching.
  - `poll` gives its records to the engine: to the fast path as far as possible, and the rest to
    the general path.
  - If the engine is interrupted in it, or its offsets are in doubt, it is restored again.
  - `remove_partitions` stops fetching it.

The fetcher's consumer is in no group, and is assigned a partition only once the offset to read
from is known. It never seeks. In librdkafka a seek can be undone by an offset lookup that was
under way when the partition was assigned, and the records in between would be skipped. To go
back, the fetcher unassigns the partition (`stop_fetching`) and assigns it again
(`start_fetching`).
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from sketch_core.worker_api import LastRecord

from ..decoding.record_batch import RecordBatch, RefetchRequiredError, split_by_partition
from ..errors import ClusterError, RetriableError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition, same_topic
from ..logs import LogThrottle, log
from ..state.engine import Engine
from ..state.restore import RestoredPartition, RestoreQueue, RestoreRequest
from .client_factory import ClientFactory, close_with_timeout, raise_if_fatal
from .leader_epochs import EpochCheck

# Smaller batches drain a backlog more slowly. Larger ones set off Python's garbage collector.
MAX_POLL_RECORDS = 500
# The most value bytes in one batch, so that librdkafka keeps fetching while large records are
# being counted.
_MAX_POLL_BYTES = 1024 * 1024
_MAX_POLL_SECONDS = 0.05
# `consume` waits this long for a full batch, so a fresh query's reply can be this much later.
_CONSUME_TIMEOUT_SECONDS = 0.02
_LOOKUP_SECONDS = 0.2  # the wait for a new topic's metadata
STALL_SECONDS = 20.0

_OUT_OF_RANGE = {
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._LOG_TRUNCATION,
    KafkaError.OFFSET_OUT_OF_RANGE,
}
# After these, librdkafka may carry on past the records that it could not read.
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED}


class Fetcher:
    """The consumer of the records that are counted, and its position in each restored partition."""

    def __init__(
        self,
        group: str,
        clients: ClientFactory,
        new_consumer: Callable[[], Consumer],
        engine: Engine,
        restores: RestoreQueue,
        cluster: ClusterMetadata,
    ) -> None:
        self._group = group
        self._clients = clients
        self._new_consumer = new_consumer
        self._engine = engine
        self._restores = restores
        self._cluster = cluster
        self.consumer = new_consumer()
        self.positions: Positions = {}  # the next offset to read in each restored partition
        self.fetching: set[TopicPartition] = set()  # the partitions assigned to the consumer
        self.waiting: set[TopicPartition] = set()  # those whose next record got a RetriableError
        # The high watermarks that fetches reported. Replaced whole, because other threads read it.
        self.watermarks: Positions = {}
        self._epoch_checks: dict[TopicPartition, EpochCheck] = {}
        self._to_fetch_again: set[TopicPartition] = set()  # once the present batch is done
        self._looked_up_topics: set[str] = set()  # by the current consumer
        self._recent_value_bytes = 1  # the size of a recent record's value
        self._stall_detector = StallDetector()
        self._throttle = LogThrottle()

    def add_partitions(self, partitions: Iterable[TopicPartition]) -> None:
        """Request the partitions' restores. Each is fetched once its restore is done."""
        self._restores.request(map(RestoreRequest, partitions))

    def remove_partitions(self, partitions: list[TopicPartition]) -> None:
        """Stop fetching or restoring the partitions. They stay installed in the engine."""
        self._restores.cancel(partitions)
        for partition in partitions:
            self.stop_fetching(partition)
            self.positions.pop(partition, None)
            self._epoch_checks.pop(partition, None)
            self._to_fetch_again.discard(partition)
            self.waiting.discard(partition)

    def start_fetching(self, partition: TopicPartition) -> None:
        """Start fetching the partition from its position, unless it is being fetched already.

        Call this only between batches, so that no batch has records from both before and after.
        """
        if partition not in self.fetching:
            self.fetching.add(partition)
            start = confluent_kafka.TopicPartition(*partition, self.positions[partition])
            self.consumer.incremental_assign([start])
            if partition.topic not in self._looked_up_topics:
                # librdkafka would look for a new topic's leaders only at its next whole second.
                self._looked_up_topics.add(partition.topic)
                with suppress(KafkaException):
                    self.consumer.list_topics(partition.topic, _LOOKUP_SECONDS)

    def stop_fetching(self, partition: TopicPartition) -> None:
        """Stop fetching the partition, but keep its position."""
        if partition in self.fetching:
            self.fetching.remove(partition)
            self.consumer.incremental_unassign([confluent_kafka.TopicPartition(*partition)])

    def poll(self) -> None:
        """Fetch and count batches until one is not full, or `_MAX_POLL_SECONDS` have passed."""
        deadline = time.monotonic() + _MAX_POLL_SECONDS
        while self._consume_batch() and time.monotonic() < deadline:
            pass
        self.finish_poll([])

    def finish_poll(self, messages: list[Message]) -> None:
        """Process any last messages, flush the engine, and install the restored partitions."""
        self._process_messages(messages)
        self.flush()
        while self._to_fetch_again:
            self.start_fetching(self._to_fetch_again.pop())
        out_of_date = []
        for restored in self._restores.pop_restored():
            if self._engine.install(restored.partition, restored.sketches):
                self._start_counting(restored)
            else:
                out_of_date.append(restored.partition)
        if out_of_date:
            self.add_partitions(out_of_date)

    def process(self, batch: RecordBatch) -> None:
        """Give a batch to the general path, and move the partition's position past it.

        The caller must know that no record is missing between the position and the batch's end.
        After a RetriableError the partition is paused, and `housekeeping` later fetches the same
        records again.
        """
        partition = batch.partition
        batch = batch.from_offset(self.positions[partition])
        if batch.offsets and self._continues_counted_records(batch):
            try:
                self._engine.process(batch)
            except RetriableError as error:
                self._throttle.warn(
                    "wait", "%s waits, and will be read again: %s", partition, error
                )
                self.waiting.add(partition)
                self.stop_fetching(partition)
            else:
                self.positions[partition] = batch.offsets[-1] + 1
                self.waiting.discard(partition)

    def flush(self) -> None:
        """Count the records that the engine has buffered."""
        self._engine.flush()

    def housekeeping(self, now: float) -> None:
        """Handle interruptions, a replaced topic and a stalled consumer, and do retries."""
        topic_ids = self._cluster.topic_ids
        replaced = {
            owned.partition
            for owned in self._engine.owned()
            if not same_topic(owned.state.topic_id, topic_ids.get(owned.partition.topic))
        }
        self._revalidate(sorted(replaced & self.positions.keys()))
        if interrupted := sorted(self._engine.interrupted() & self.positions.keys()):
            self._throttle.warn(
                "interrupted",
                "%d partitions, such as %s, are read again from their last commit, since another "
                "worker's commit or base has overtaken this worker's counts",
                len(interrupted),
                interrupted[0],
            )
            self.remove_partitions(interrupted)
            for partition in interrupted:
                self._engine.stop_counting(partition, suspend=False)
            self.add_partitions(interrupted)

        end_offsets = self._cluster.known_end_offsets
        fetch_positions = {
            partition: offset
            for partition, offset in self.positions.items()
            if partition in self.fetching
        }
        if stalled := self._stall_detector.find(fetch_positions, end_offsets, now):
            log.warning("%s has records that do not arrive; reconnecting", stalled)
            self._replace_consumer()

        watermarks = {}
        for partition in self.fetching:
            with suppress(KafkaException):
                _, high = self.consumer.get_watermark_offsets(
                    confluent_kafka.TopicPartition(*partition), cached=True
                )
                if high >= 0:
                    watermarks[partition] = high
        self.watermarks = watermarks

        # Resume these last, or a waiting partition would look stalled though its records arrive.
        for partition in self.waiting:
            self.start_fetching(partition)

    def _consume_batch(self) -> bool:
        """Consume and process one batch of messages. Return whether the batch was full.

        The messages are freed when this returns, so the next batch reuses their memory.
        """
        batch_size = max(1, min(MAX_POLL_RECORDS, _MAX_POLL_BYTES // self._recent_value_bytes))
        if messages := self.consumer.consume(batch_size, _CONSUME_TIMEOUT_SECONDS):
            self._recent_value_bytes = max(len(messages[0]), len(messages[-1]), 1)
        self._process_messages(messages)
        return len(messages) == batch_size

    def _process_messages(self, messages: list[Message]) -> None:
        """Give the first messages to the fast path, and what it leaves to the general path."""
        if not messages:
            return
        taken = self._process_fast(messages)
        if taken == len(messages):
            return
        remaining = messages[taken:] if taken else messages
        for batch_or_event in split_by_partition(remaining):
            if not isinstance(batch_or_event, RecordBatch):
                self._on_event(batch_or_event)
            elif batch_or_event.partition in self.fetching:
                self.process(batch_or_event)

    def _process_fast(self, messages: list[Message]) -> int:
        """Offer the messages to the fast path. Return how many of the first ones it took."""
        partition = TopicPartition(messages[0].topic() or "", messages[0].partition() or 0)
        if partition not in self.fetching or self._epoch_checks[partition].unconfirmed:
            return 0
        max_epoch = self._epoch_checks[partition].max_epoch
        position = self.positions[partition]
        if taken := self._engine.process_fast(partition, messages, position, max_epoch):
            self.positions[partition] = (messages[taken - 1].offset() or 0) + 1
            self.waiting.discard(partition)
        return taken

    def _on_event(self, message: Message) -> None:
        """Handle a message that is not a record: the end of a partition, or an error."""
        error = message.error()
        assert error is not None
        partition = TopicPartition(message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self.fetching:
                self._on_end_of_partition(partition, message.offset() or 0)
        elif error.code() in _OUT_OF_RANGE:
            if partition in self.fetching:
                self._revalidate([partition], rejected_offset=self.positions[partition])
        elif error.code() in _UNREADABLE:
            raise ClusterError(
                f"cannot read records of {partition}: {error.str()}; "
                "check their producer, or upgrade confluent-kafka"
            )
        else:
            raise_if_fatal(error, self._clients, self._group, partition.topic)

    def _on_end_of_partition(self, partition: TopicPartition, end_offset: int) -> None:
        if lost := self._epoch_checks[partition].find_lost_at_end(end_offset):
            self._on_lost_record(partition, lost)
        else:
            self._engine.advance(partition, end_offset)
            self.positions[partition] = max(end_offset, self.positions[partition])

    def _start_counting(self, restored: RestoredPartition) -> None:
        self._begin_epoch_check(restored.partition, restored.leader_epoch)
        self.start_fetching(restored.partition)
        for owned in restored.sketches:
            if owned.position is None:
                start = owned.state.offset
                log.info("%s: no snapshot; counting from the start, offset %d", owned.name, start)
            else:
                log.info("%s: restored at offset %d", owned.name, owned.state.offset)

    def _begin_epoch_check(self, partition: TopicPartition, epoch: int | None) -> None:
        """Put the position back to the last counted record, if that has an earlier epoch."""
        self._engine.flush()
        states = [owned.state for owned in self._engine.owned(partition)]
        is_complete = self._cluster.keeps_every_record(partition.topic)
        check = EpochCheck((state.last_record for state in states), epoch, is_complete=is_complete)
        self._epoch_checks[partition] = check
        self.positions[partition] = check.start(min(state.offset for state in states))

    def _continues_counted_records(self, batch: RecordBatch) -> bool:
        """Return whether the leader epochs allow the batch to be counted now.

        If they do not allow it for a host's batch, raise RefetchRequiredError.
        """
        partition = batch.partition
        check = self._epoch_checks[partition]
        new_epoch = check.new_epoch(batch)
        if new_epoch is not None:
            self.stop_fetching(partition)  # what it has fetched may be from before the change
            self._begin_epoch_check(partition, new_epoch)
            self._to_fetch_again.add(partition)
        if batch.host_owned and (new_epoch is not None or check.unconfirmed):
            raise RefetchRequiredError
        if new_epoch is None and (lost := check.find_lost(batch)):
            self._on_lost_record(partition, lost)
            return False
        return new_epoch is None

    def _on_lost_record(self, partition: TopicPartition, record: LastRecord) -> None:
        self._revalidate([partition], rejected_offset=record.offset + 1)

    def _revalidate(
        self, partitions: list[TopicPartition], rejected_offset: int | None = None
    ) -> None:
        """Suspend partitions whose offsets may have changed, and request their restores.

        A restore finds out what has happened, and either resumes or stops the worker.
        """
        self.remove_partitions(partitions)
        requests = []
        for partition in partitions:
            sketches = self._engine.stop_counting(partition, suspend=True)
            positions = {owned.sketch: owned.position for owned in sketches}
            requests.append(RestoreRequest(partition, rejected_offset, positions))
        if requests:
            self._restores.request(requests)

    def _replace_consumer(self) -> None:
        """Close the consumer, and fetch the same partitions with a new one."""
        close_with_timeout(self.consumer)
        self.consumer = self._new_consumer()
        partitions = self.fetching
        self.fetching = set()
        self._looked_up_topics = set()
        for partition in partitions:
            self.start_fetching(partition)


class _Lagging(NamedTuple):
    """The position of a partition that is behind its end offset, and when it was first seen."""

    offset: int
    since: float


class StallDetector:
    """A detector of a consumer that has stopped fetching.

    After a broker restarts, librdkafka may never again fetch a partition that was unassigned and
    assigned again, and it reports no error. Only a new consumer fixes that.
    """

    def __init__(self) -> None:
        self._lagging: dict[TopicPartition, _Lagging] = {}
        self._timeout = STALL_SECONDS

    def find(
        self, positions: Positions, end_offsets: Positions, now: float
    ) -> TopicPartition | None:
        """Return a partition that has stayed behind its end offset for too long, if there is one.

        After a stall is reported, the timing starts again with twice the timeout.
        """
        behind = {
            partition: offset
            for partition, offset in positions.items()
            if offset < end_offsets.get(partition, 0)
        }
        previous = self._lagging
        # While a backlog is being read, a partition may just be waiting for its turn.
        if any(
            partition in previous and previous[partition].offset != offset
            for partition, offset in behind.items()
        ):
            previous = {}
        self._lagging = {
            partition: previous.get(partition, _Lagging(offset, now))
            for partition, offset in behind.items()
        }
        if end_offsets and not behind:
            self._timeout = STALL_SECONDS
        for partition, lagging in self._lagging.items():
            if now - lagging.since >= self._timeout:
                self._lagging = {}
                # A long stretch of aborted records looks the same, and needs time to be skipped.
                self._timeout *= 2
                return partition
        return None
