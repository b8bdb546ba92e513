"""Kafka's records, partitions and offsets as plain types, for code that uses no Kafka client."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

Header: TypeAlias = tuple[str, bytes | None]


class Record(NamedTuple):
    """A Kafka record that is not a tombstone, as a user's own decoding function receives it.

    Read its fields by name, because more may be added.
    """

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: Sequence[Header] = ()
    timestamp: int | None = None  # epoch milliseconds


class TopicPartition(NamedTuple):
    """One partition of one topic."""

    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Positions: TypeAlias = dict[TopicPartition, int]  # the next offset in each partition


class OffsetRange(NamedTuple):
    """The offsets that a partition holds, and the id of the topic that they belong to."""

    topic_id: str | None
    low: int  # the first offset that has not been deleted
    high: int  # the next offset to be written


class GroupCommit(NamedTuple):
    """A consumer group's committed offset, and the sketches that had a snapshot at that commit.

    The list tells a sketch whose snapshot is lost from a new sketch that never had one.
    """

    offset: int
    sketches: list[str]


class ClusterMetadata(Protocol):
    """What a worker needs to know about the topics that it counts. A failure is a ClusterError."""

    @property
    def topic_ids(self) -> Mapping[str, str]:
        """The cached id of each topic for which the brokers give one."""

    @property
    def known_end_offsets(self) -> Positions:
        """The latest results of `end_offsets`. Empty after that method has failed."""

    def partitions(self, topics: Iterable[str]) -> list[TopicPartition]:
        """Return the topics' partitions from cached metadata."""

    def current_topic_id(self, topic: str) -> str | None:
        """Fetch the topic's id. Return the cached id if the brokers do not answer promptly."""

    def end_offsets(self, topics: Iterable[str]) -> Positions:
        """Fetch the offset at which each partition's committed records end."""

    def offsets_at(self, topic: str, milliseconds: int) -> Positions:
        """Fetch each partition's first offset at or after that time, or else its end offset."""

    def offset_range(self, partition: TopicPartition) -> OffsetRange:
        """Fetch the partition's first offset, its high watermark and its topic's id."""

    def last_commit(self, group: str, partition: TopicPartition) -> GroupCommit | None:
        """Fetch the group's commit for the partition. Return None if the group has made none."""


def same_topic(one: str | None, other: str | None) -> bool:
    """Return True unless both topic ids are known and differ."""
    return one is None or other is None or one == other
