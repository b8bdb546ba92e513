"""What the state needs to know of the topics that it counts. A failure is a ClusterError.

A record, as a user's own decoding function gets it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

Header: TypeAlias = tuple[str, bytes | None]


class Record(NamedTuple):
    """A Kafka record that is not a tombstone. Read it by name: fields may be added."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: Sequence[Header] = ()
    timestamp: int | None = None  # epoch milliseconds


class TopicPartition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Positions: TypeAlias = dict[TopicPartition, int]  # next offsets


class OffsetRange(NamedTuple):
    topic_id: str | None
    low: int  # the first offset that is still there
    high: int  # the next to be written


class GroupCommit(NamedTuple):
    """A commit names the sketches that it vouches for, which tells a lost one from a new one."""

    offset: int
    sketches: list[str]


class ClusterMetadata(Protocol):
    @property
    def topic_ids(self) -> Mapping[str, str]:
        """As last seen, where the brokers give them."""

    @property
    def known_end_offsets(self) -> Positions:
        """What `end_offsets` gave last, and none while it fails."""

    def partitions(self, topics: Iterable[str]) -> list[TopicPartition]:
        """As last seen."""

    def current_topic_id(self, topic: str) -> str | None:
        """As the brokers have it now or, if they do not answer at once, as last seen."""

    def end_offsets(self, topics: Iterable[str]) -> Positions:
        """Where committed records end now."""

    def offsets_at(self, topic: str, milliseconds: int) -> Positions:
        """Each partition's first record of that time or later, or else its end."""

    def offset_range(self, partition: TopicPartition) -> OffsetRange:
        """As the brokers have it now."""

    def last_commit(self, group: str, partition: TopicPartition) -> GroupCommit | None: ...


def same_topic(one: str | None, other: str | None) -> bool:
    """As far as two ids can tell."""
    return one is None or other is None or one == other
