"""Ties the engine to a group consumer: rebalances, batches, events and commits.

Every method runs on the thread that polls the consumer.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from confluent_kafka import (
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from ..errors import ClusterError
from ..logs import log
from ..records.runs import Partition, Run, split
from ..state.checkpoints import Checkpointer
from ..state.engine import Engine, Tenure
from .clients import Clients, check_event
from .starts import choose_starts, commit_record, gap

_CHORE_SECONDS = 0.5
_OUT_OF_RANGE = {
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._LOG_TRUNCATION,
    KafkaError.OFFSET_OUT_OF_RANGE,
}
# After these, librdkafka may carry on past the records that it could not read.
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED}


class Member:
    def __init__(
        self,
        group: str,
        clients: Clients,
        engine: Engine,
        checkpointer: Checkpointer,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._group, self._clients, self._clock = group, clients, clock
        self._engine, self._checkpointer = engine, checkpointer
        self._committed: dict[Partition, int] = {}
        self._next_chores = 0.0
        self._failure: Exception | None = None
        self.end_offsets: dict[Partition, int] = {}  # as of the latest fetch; replaced, not changed

    def on_assign(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        # An exception that escaped would cost the batch being gathered, so `ingest` raises it.
        try:
            restored = {p: self._engine.assign(p) for p in _partitions(assigned)}
            consumer.incremental_assign(choose_starts(consumer, restored))
        except Exception as error:  # noqa: BLE001
            self._engine.release(_partitions(assigned))
            self._failure = error

    def on_revoke(self, consumer: Consumer, revoked: list[TopicPartition]) -> None:
        if tenures := self._engine.release(_partitions(revoked)):
            log.info("handing over %s", ", ".join(map(str, _partitions(revoked))))
            self._checkpointer.save(tenures)
            self._commit(consumer, tenures)

    def on_lost(self, _: Consumer, lost: list[TopicPartition]) -> None:
        if self._engine.release(_partitions(lost)):
            log.warning(
                "the group took away %s; the next owner reads on from the last checkpoint",
                ", ".join(map(str, _partitions(lost))),
            )

    def on_commit(self, error: KafkaError | None, results: list[TopicPartition]) -> None:
        for result in results:
            if error is not None or result.error is not None:
                self._committed.pop(Partition(result.topic, result.partition), None)

    def ingest(self, consumer: Consumer, messages: list[Message]) -> None:
        """Take what one call to `consume` returned, even if that is nothing."""
        if self._failure is not None:
            raise self._failure
        for part in split(messages):
            if isinstance(part, Run):
                self._engine.fold(part)
            else:
                self._on_event(part)
        self._engine.end_batch()
        if (now := self._clock()) >= self._next_chores:
            self._next_chores = now + _CHORE_SECONDS
            tenures = self._engine.tenures()
            self._commit(consumer, tenures)
            self._note_end_offsets(consumer, tenures)

    def _on_event(self, message: Message) -> None:
        error = message.error()
        assert error is not None
        partition = Partition(message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            self._engine.advance(partition, message.offset() or 0)
        elif error.code() in _OUT_OF_RANGE:
            raise gap(partition)
        elif error.code() in _UNREADABLE:
            raise ClusterError(
                f"cannot read records of {partition}: {error.str()}; "
                "check their producer, or upgrade confluent-kafka"
            )
        else:
            check_event(error, self._clients, self._group, partition.topic)

    def _commit(self, consumer: Consumer, tenures: Iterable[Tenure]) -> None:
        """For lag tools, and as a witness: a restore reads its offset from the snapshot."""
        saved: dict[Partition, dict[str, int]] = defaultdict(dict)
        for tenure in tenures:
            offset = -1 if tenure.saved_offset is None else tenure.saved_offset
            saved[tenure.partition][tenure.shard.id.sketch] = offset
        lowest = {partition: min(offsets.values()) for partition, offsets in saved.items()}
        changed = {p: offset for p, offset in lowest.items() if offset > self._committed.get(p, -1)}
        if changed:
            with suppress(KafkaException):
                offsets = [commit_record(p, offset, saved[p]) for p, offset in changed.items()]
                consumer.commit(offsets=offsets, asynchronous=True)
                self._committed |= changed

    def _note_end_offsets(self, consumer: Consumer, tenures: Iterable[Tenure]) -> None:
        ends = {}
        for partition in {tenure.partition for tenure in tenures}:
            with suppress(KafkaException):
                _, high = consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
                if high >= 0:
                    ends[partition] = high
        self.end_offsets = ends


def _partitions(listed: list[TopicPartition]) -> list[Partition]:
    return [Partition(each.topic, each.partition) for each in listed]
