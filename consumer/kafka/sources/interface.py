"""What the fetcher needs from a source of records, and all that a source may hand over.

A source reads committed records only. For each partition it hands over every record from the
assigned offset on, once and in order. It never resets an offset by itself.
"""

from typing import NamedTuple, Protocol, TypeAlias

from ...decoding.record_batch import RecordBatch
from ...kafka_types import Positions, TopicPartition


class EndOfPartition(NamedTuple):
    """Every committed record below `offset` has been handed over, and there are no more for now."""

    partition: TopicPartition
    offset: int


class OffsetOutOfRange(NamedTuple):
    """The next offset may no longer be the partition's. Nothing follows until it is reassigned."""

    partition: TopicPartition


class LeaderChanged(NamedTuple):
    """What follows would come from another leader, whose log may differ.

    Nothing follows until the partition is reassigned.
    """

    partition: TopicPartition
    leader_epoch: int


Fetched: TypeAlias = RecordBatch | EndOfPartition | OffsetOutOfRange | LeaderChanged


class CannotServeError(Exception):
    """The batch fetcher cannot serve, and librdkafka may. The message says why, with no secret."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason  # from the fixed set in docs/monitoring.md; it becomes a metric label


class RecordSource(Protocol):
    """A reader of assigned partitions. One thread at a time may call it."""

    def assign(self, partition: TopicPartition, offset: int, topic_id: str | None = None) -> None:
        """Start fetching the partition at this offset. It must not be assigned already.

        A source that can tell reports OffsetOutOfRange if the topic's id is not `topic_id`.
        """

    def unassign(self, partition: TopicPartition) -> None:
        """Stop fetching the partition, and drop whatever has been fetched ahead."""

    def poll(self, timeout: float) -> list[Fetched]:
        """Return a few megabytes of what has arrived, after waiting at most `timeout` seconds.

        No batch is empty. Raise ClusterError for what no retry fixes, such as a corrupt batch.
        """

    def high_watermarks(self) -> Positions:
        """Return the high watermark that the last fetch reported for each assigned partition."""

    def close(self) -> None:
        """Close the connections. It may block while the brokers are down."""
