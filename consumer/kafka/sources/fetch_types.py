"""What the batch fetcher asks of a broker and hears from it, in types of no client library."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from ...kafka_types import TopicPartition


class Address(NamedTuple):
    """Where a broker listens."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Leader(NamedTuple):
    """A partition's leader. It has no address while it is down, or while there is none."""

    address: Address | None
    epoch: int


class TopicMetadata(NamedTuple):
    """What a Metadata response says of one topic."""

    error_code: int
    topic_id: UUID | None
    leaders: dict[int, Leader]  # by partition number


class Metadata(NamedTuple):
    """A Metadata response."""

    brokers: list[Address]
    topics: dict[str, TopicMetadata]


class PartitionRequest(NamedTuple):
    """One partition of a Fetch request."""

    partition: TopicPartition
    topic_id: UUID
    leader_epoch: int
    offset: int


class PartitionResponse(NamedTuple):
    """One partition of a Fetch response."""

    error_code: int
    high_watermark: int
    last_stable_offset: int
    preferred_read_replica: int  # negative, unless the leader wants a follower to serve instead
    aborted: Sequence[tuple[int, int]]  # each aborted transaction's producer id and first offset
    records: bytes


class FetchResponse(NamedTuple):
    """A Fetch response. One that is throttled, or has an error code, may have no partitions."""

    error_code: int
    throttle_ms: int
    partitions: dict[TopicPartition, PartitionResponse]


class BrokerDownError(Exception):
    """A broker cannot be reached or does not answer, which no other client would change."""
