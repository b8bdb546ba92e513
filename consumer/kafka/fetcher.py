"""Reads the records of restored partitions into the engine. It runs on the thread that polls.

Its consumer is in no group. A partition is given to it only once the offset to read from is
known, and it never seeks: in librdkafka a seek can be undone by an offset lookup that was
under way when the partition was assigned, and the records in between would be skipped.
To go back, it gives the partition up and takes it again.

Notices a consumer that has stopped fetching.

After a broker's restart, librdkafka can leave a partition that was unassigned and assigned again
silent for good, with no error. Only a new consumer mends that.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from ..decoding.record_batch import RecordBatch, split_by_partition
from ..errors import ClusterError, RetriableError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition, same_topic
from ..logs import LogThrottle, log
from ..state.engine import Engine
from ..state.restore import RestoreQueue, RestoreRequest
from .client_factory import ClientFactory, close_with_timeout, raise_if_fatal

STALL_SECONDS = 20.0


class StallDetector:
    def __init__(self) -> None:
        self._behind: dict[TopicPartition, tuple[int, float]] = {}  # at what offset, and since when
        self._patience = STALL_SECONDS

    def find(self, positions: Positions, ends: Positions, now: float) -> TopicPartition | None:
        """A partition that has stayed behind its end for too long. The clock then starts again."""
        earlier = self._behind
        behind = {p: offset for p, offset in positions.items() if offset < ends.get(p, 0)}
        # While a backlog is being read, a partition may just be waiting for its turn.
        if any(p in earlier and earlier[p][0] != offset for p, offset in behind.items()):
            earlier = {}
        self._behind = {p: earlier.get(p, (offset, now)) for p, offset in behind.items()}
        if ends and not behind:
            self._patience = STALL_SECONDS
        for partition, (_, since) in self._behind.items():
            if now - since >= self._patience:
                # A long stretch of aborted records is silent too, and must be got through.
                self._behind, self._patience = {}, 2 * self._patience
                return partition
        return None


# Smaller batches drain a backlog more slowly. Larger ones set off Python's garbage collector.
MAX_POLL_RECORDS = 500
_MAX_POLL_BYTES = 1024 * 1024  # of values; so large records are fetched while others are counted
_MAX_POLL_SECONDS = 0.05
_LOOKUP_SECONDS = 0.2
_CONSUME_TIMEOUT_SECONDS = (
    0.02  # `consume` waits this long for a full batch, and so may a fresh answer
)
_OUT_OF_RANGE = {
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._LOG_TRUNCATION,
    KafkaError.OFFSET_OUT_OF_RANGE,
}
# After these, librdkafka may carry on past the records that it could not read.
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED}


class Fetcher:
    def __init__(
        self,
        group: str,
        clients: ClientFactory,
        new_consumer: Callable[[], Consumer],
        engine: Engine,
        restores: RestoreQueue,
        cluster: ClusterMetadata,
    ) -> None:
        self._group, self._clients, self._new_consumer = group, clients, new_consumer
        self.consumer = new_consumer()
        self._engine, self._restores, self._cluster = engine, restores, cluster
        self.positions: Positions = {}  # of each restored partition, the next offset to count
        self.fetching: set[TopicPartition] = set()  # those of them that the consumer has
        self.waiting: set[TopicPartition] = set()  # those whose next record got a RetriableError
        self._looked_up: set[str] = set()  # topics, by this consumer
        self._value_bytes = 1  # of recent records
        self._stalls, self._throttle = StallDetector(), LogThrottle()
        self.watermarks: Positions = {}  # the ends that its fetches saw; replaced, not changed

    def add_partitions(self, partitions: Iterable[TopicPartition]) -> None:
        for partition in partitions:
            self._restores.request(RestoreRequest(partition))

    def remove_partitions(self, partitions: list[TopicPartition]) -> None:
        """Stop reading or restoring them. Their shards stay in the engine."""
        self._restores.cancel(partitions)
        for partition in partitions:
            self.pause(partition)
            self.positions.pop(partition, None)
            self.waiting.discard(partition)

    def resume(self, partition: TopicPartition) -> None:
        """Call it only between batches, so that none holds records from before and after."""
        if partition not in self.fetching:
            self.fetching.add(partition)
            start = confluent_kafka.TopicPartition(*partition, self.positions[partition])
            self.consumer.incremental_assign([start])
            if partition.topic not in self._looked_up:
                # librdkafka would look for a new topic's leaders only at its next whole second.
                self._looked_up.add(partition.topic)
                with suppress(KafkaException):
                    self.consumer.list_topics(partition.topic, _LOOKUP_SECONDS)

    def pause(self, partition: TopicPartition) -> None:
        if partition in self.fetching:
            self.fetching.remove(partition)
            self.consumer.incremental_unassign([confluent_kafka.TopicPartition(*partition)])

    def process(self, batch: RecordBatch) -> None:
        """The caller knows that no record lies unread between the position and the run's end.

        The shards may lack its records until `settle`.
        """
        partition = batch.partition
        if (batch := batch.from_offset(self.positions[partition])).offsets:
            try:
                self._engine.process(batch)
            except RetriableError as error:
                self._throttle.warn(
                    "wait", "%s waits, and will be read again: %s", partition, error
                )
                self.waiting.add(partition)
                self.pause(partition)
            else:
                self.positions[partition] = batch.offsets[-1] + 1
                self.waiting.discard(partition)

    def poll(self) -> None:
        """Read for one turn, which lasts while batches come full."""
        deadline = time.monotonic() + _MAX_POLL_SECONDS
        while self._take_batch() and time.monotonic() < deadline:
            pass
        self.finish_poll([])

    def flush(self) -> None:
        self._engine.flush()

    def _take_batch(self) -> bool:
        """Whether it was full. Its messages are freed here, so the next reuses their memory."""
        wanted = max(1, min(MAX_POLL_RECORDS, _MAX_POLL_BYTES // self._value_bytes))
        if messages := self.consumer.consume(wanted, _CONSUME_TIMEOUT_SECONDS):
            self._value_bytes = max(len(messages[0]), len(messages[-1]), 1)
        self._take(messages)
        return len(messages) == wanted

    def _take(self, messages: list[Message]) -> None:
        if not messages or (taken := self._take_plain(messages)) == len(messages):
            return
        for part in split_by_partition(messages[taken:] if taken else messages):
            if not isinstance(part, RecordBatch):
                self._on_event(part)
            elif part.partition in self.fetching:
                self.process(part)

    def _take_plain(self, messages: list[Message]) -> int:
        partition = TopicPartition(messages[0].topic() or "", messages[0].partition() or 0)
        if partition not in self.fetching:
            return 0
        if taken := self._engine.process_fast(partition, messages, self.positions[partition]):
            self.positions[partition] = (messages[taken - 1].offset() or 0) + 1
            self.waiting.discard(partition)
        return taken

    def finish_poll(self, messages: list[Message]) -> None:
        """Take the last batch of a turn, even if it is empty."""
        self._take(messages)
        self.flush()
        for partition, owned_shards, start in self._restores.pop_restored():
            self._engine.install(partition, owned_shards)
            self.positions[partition] = start
            self.resume(partition)
            for shard in (owned_shard.shard for owned_shard in owned_shards):
                if shard.offset is None:
                    log.info("%s: no snapshot; counting from the start, offset %d", shard.id, start)
                else:
                    log.info("%s: restored at offset %d", shard.id, shard.offset)

    def housekeeping(self, now: float) -> None:
        """Retry what waits, note the ends, and mend a replaced topic or a stuck consumer."""
        ids = self._cluster.topic_ids
        for owned_shard in self._engine.owned_shards():
            if not same_topic(owned_shard.shard.topic_id, ids.get(owned_shard.shard.id.topic)):
                self._revalidate(owned_shard.partition, refused=False)
        known = self._cluster.known_end_offsets
        fetched = {p: offset for p, offset in self.positions.items() if p in self.fetching}
        if stalled := self._stalls.find(fetched, known, now):
            log.warning("%s has records that do not arrive; connecting afresh", stalled)
            self._replace_consumer()
        ends = {}
        for partition in self.fetching:
            with suppress(KafkaException):
                _, high = self.consumer.get_watermark_offsets(
                    confluent_kafka.TopicPartition(*partition), cached=True
                )
                if high >= 0:
                    ends[partition] = high
        self.watermarks = ends
        for partition in self.waiting:  # last, so that one whose records do arrive is no stall
            self.resume(partition)

    def _replace_consumer(self) -> None:
        close_with_timeout(self.consumer)
        self.consumer = self._new_consumer()
        fetching, self.fetching, self._looked_up = self.fetching, set(), set()
        for partition in fetching:
            self.resume(partition)

    def _revalidate(self, partition: TopicPartition, *, refused: bool) -> None:
        """A restore finds out what has happened, and either goes on or stops the worker."""
        if partition in self.positions:
            self.remove_partitions([partition])
            self._restores.request(
                RestoreRequest(partition, self._engine.suspend(partition), refused)
            )

    def _on_event(self, message: Message) -> None:
        error = message.error()
        assert error is not None
        partition = TopicPartition(message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self.fetching:
                self._engine.advance(partition, end := message.offset() or 0)
                self.positions[partition] = max(end, self.positions[partition])
        elif error.code() in _OUT_OF_RANGE:
            if partition in self.fetching:
                self._revalidate(partition, refused=True)
        elif error.code() in _UNREADABLE:
            raise ClusterError(
                f"cannot read records of {partition}: {error.str()}; "
                "check their producer, or upgrade confluent-kafka"
            )
        else:
            raise_if_fatal(error, self._clients, self._group, partition.topic)
