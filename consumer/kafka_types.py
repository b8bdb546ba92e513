"""Kafka's partitions and offsets as plain types, for code that uses no Kafka client."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from sketch_core.worker_api import TopicPartition as TopicPartition

Positions: TypeAlias = dict[TopicPartition, int]  # the next offset in each partition


class OffsetRange(NamedTuple):
    """The offsets that a partition holds, and the id of the topic that they belong to."""

    topic_id: str | None
    low: int  # the first offset that has not been deleted
    high: int  # the next offset to be written
    leader_epoch: int | None = None  # of its present leader


class GroupCommit(NamedTuple):
    """A consumer group's committed offset, and the sketches that had counted up to it.

    The list tells a sketch whose stored state is lost from a new sketch that never had any.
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

    def offset_ranges(
        self, partitions: Sequence[TopicPartition]
    ) -> dict[TopicPartition, OffsetRange]:
        """Fetch each partition's first offset, high watermark, leader epoch and topic id."""

    def last_commits(
        self, group: str, partitions: Sequence[TopicPartition]
    ) -> dict[TopicPartition, GroupCommit]:
        """Fetch the group's commits. A partition for which it has made none is left out."""

    def keeps_every_record(self, topic: str) -> bool:
        """Return whether the topic is known not to be compacted."""


def same_topic(one: str | None, other: str | None) -> bool:
    """Return True unless both topic ids are known and differ."""
    return one is None or other is None or one == other
