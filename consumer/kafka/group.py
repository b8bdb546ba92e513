"""This worker's membership of its consumer group: rebalances and commits.

The group's consumer fetches nothing. Its callbacks pass the assigned partitions to the fetcher,
and assign none to the consumer itself. A rebalance never waits for a restore.

  - An assigned partition is restored, and then fetched.
  - A revoked partition is checkpointed, with a timeout, and its saved offset is committed.
  - A lost partition is dropped without a checkpoint, together with the shards that have it.

Every method runs on the poll thread, until the poll loop ends and `Service.close` leaves the group.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException

from ..event_metrics import Metrics
from ..kafka_types import TopicPartition
from ..logs import log
from ..state.checkpoint import Checkpointer
from ..state.engine import Engine
from ..state.owned_partition import OwnedPartition
from .client_factory import ClientFactory, raise_if_fatal
from .fetcher import Fetcher

REVOKE_TIMEOUT_SECONDS = 5.0
_HOUSEKEEPING_SECONDS = 0.5
_NOT_SAVED = -1  # stands for a partition with no durable offset, and is below any real one


class GroupMember:
    """The callbacks of the group's consumer, and the commits that it makes."""

    def __init__(
        self,
        group: str,
        clients: ClientFactory,
        engine: Engine,
        fetcher: Fetcher,
        checkpointer: Checkpointer,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._group = group
        self._clients = clients
        self._engine = engine
        self._fetcher = fetcher
        self._checkpointer = checkpointer
        self._metrics = metrics
        self._clock = clock
        self._assigned: set[TopicPartition] = set()
        self._committed: dict[TopicPartition, int] = {}
        self._next_housekeeping_at = 0.0
        self.joined = False

    def poll(self, consumer: Consumer) -> None:
        """Serve the consumer's callbacks, and now and then commit and do the housekeeping.

        Call this between the fetcher's polls.
        """
        event = consumer.poll(0)
        if event is not None:
            error = event.error()
            if error is not None:
                raise_if_fatal(error, self._clients, self._group, event.topic())
        now = self._clock()
        if now >= self._next_housekeeping_at:
            self._next_housekeeping_at = now + _HOUSEKEEPING_SECONDS
            self._commit(consumer, self._engine.owned())
            self._fetcher.housekeeping(now)

    def on_assign(self, consumer: Consumer, assigned: list[confluent_kafka.TopicPartition]) -> None:
        consumer.incremental_assign([])
        self._assign(_to_partitions(assigned))

    def on_revoke(self, consumer: Consumer, revoked: list[confluent_kafka.TopicPartition]) -> None:
        try:
            self._revoke(consumer, _to_partitions(revoked))
        finally:
            consumer.incremental_unassign([])

    def on_lost(self, consumer: Consumer, lost: list[confluent_kafka.TopicPartition]) -> None:
        consumer.incremental_unassign([])
        self._lose(_to_partitions(lost))

    def on_commit(
        self, error: KafkaError | None, results: list[confluent_kafka.TopicPartition]
    ) -> None:
        """Forget each commit that failed, so that it is sent again."""
        for result in results:
            if error is not None or result.error is not None:
                self._committed.pop(TopicPartition(result.topic, result.partition), None)

    def set_assignment(self, consumer: Consumer, assignment: frozenset[TopicPartition]) -> None:
        """Own exactly these partitions. The plugin calls this with the host's assignment."""
        if revoked := sorted(self._assigned - assignment):
            self._revoke(consumer, revoked)
        self._assign(sorted(assignment - self._assigned))

    def lose_all(self) -> None:
        """Treat every partition as lost, when the consumer has failed and gives no callbacks."""
        self._lose(sorted(self._assigned))

    def _assign(self, partitions: list[TopicPartition]) -> None:
        """Take on the partitions, and start their restores."""
        for partition in partitions:
            self._committed.pop(partition, None)
        self._metrics.gained.inc(len(partitions))
        self._assigned |= set(partitions)
        self._fetcher.add_partitions(partitions)
        self.joined = True

    def _revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        """Stop counting the partitions, take a checkpoint, and commit what was saved."""
        self._metrics.handed_over.inc(len(self._assigned.intersection(partitions)))
        self._assigned -= set(partitions)
        self._fetcher.remove_partitions(partitions)
        if released := self._engine.release(partitions):
            log.info("handing over %s", _format_partitions(partitions))
            if not self._checkpointer.save_within(released, REVOKE_TIMEOUT_SECONDS):
                log.warning(
                    "not all of %s could be saved in time; the next owner resumes from the "
                    "last checkpoint",
                    _format_partitions(partitions),
                )
            self._commit(consumer, released)

    def _lose(self, partitions: list[TopicPartition]) -> None:
        """Stop counting the partitions and save nothing, because another worker may own them."""
        self.joined = False
        self._metrics.lost.inc(len(self._assigned.intersection(partitions)))
        self._assigned -= set(partitions)
        if partitions:
            self._fetcher.remove_partitions(partitions)
            self._engine.discard(partitions)
            log.warning(
                "the group took away %s; the next owner resumes from the last checkpoint",
                _format_partitions(partitions),
            )

    def _commit(self, consumer: Consumer, partitions: Iterable[OwnedPartition]) -> None:
        """Commit each partition's lowest saved offset, with its sketches' names as the metadata.

        A restore takes its offset from the total, and never from this commit. The commit is for
        lag tools, and it shows a restore that those sketches once had a position.
        """
        saved_offsets: dict[TopicPartition, dict[str, int]] = defaultdict(dict)  # then by sketch
        for owned in partitions:
            offset = owned.saved_offset
            if offset is None:
                offset = _NOT_SAVED
            saved_offsets[owned.partition][owned.sketch] = offset
        changed = {}
        for partition, by_sketch in saved_offsets.items():
            lowest = min(by_sketch.values())
            if lowest != _NOT_SAVED and lowest != self._committed.get(partition):
                changed[partition] = lowest
        if changed:
            with suppress(KafkaException):
                commits = []
                for partition, offset in changed.items():
                    metadata = " ".join(saved_offsets[partition])
                    commits.append(confluent_kafka.TopicPartition(*partition, offset, metadata))
                consumer.commit(offsets=commits, asynchronous=True)
                self._committed |= changed


def _to_partitions(partitions: list[confluent_kafka.TopicPartition]) -> list[TopicPartition]:
    return [TopicPartition(partition.topic, partition.partition) for partition in partitions]


def _format_partitions(partitions: list[TopicPartition]) -> str:
    return ", ".join(map(str, partitions))
