"""A shard while this worker owns it.

A checkpoint of one shard, encoded and not yet durable.
"""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass, field

from sketch_core.worker_api import (
    REVISIONS_PER_RESET,
    BucketId,
    ReferencedBuckets,
    Shard,
    TumblingWindows,
    bucket_to_bytes,
    snapshot_checksum,
)

from ..kafka_types import TopicPartition


@dataclass
class PendingCheckpoint:
    revision: int
    referenced_buckets: ReferencedBuckets
    buckets: dict[BucketId, bytes]  # those still to be saved, which go before the snapshot
    snapshot: bytes


def encode_checkpoint(shard: Shard, stored: set[BucketId]) -> PendingCheckpoint:
    """`shard` is a copy. Its snapshot only names the buckets, of which the store has `stored`."""
    assert shard.revision is not None
    buckets = encode_buckets(shard.windows, stored) if shard.windows else {}
    return PendingCheckpoint(
        shard.revision, shard.referenced_buckets, buckets, shard.to_bytes(external_buckets=True)
    )


def encode_buckets(windows: TumblingWindows, stored: set[BucketId]) -> dict[BucketId, bytes]:
    """Those that have changed, and any that the store has lost."""
    encoded = {}
    for bucket in windows.buckets.values():
        if bucket.checksum is None or BucketId(bucket.revision, bucket.checksum) not in stored:
            data = bucket_to_bytes(bucket)
            bucket.checksum = snapshot_checksum(data)
            encoded[BucketId(bucket.revision, bucket.checksum)] = data
    return encoded


@dataclass(eq=False)
class OwnedShard:
    """A shard, and what this worker has done with it since it was assigned."""

    shard: Shard
    saved_revision: int | None  # of its newest durable snapshot
    saved_buckets: ReferencedBuckets | None = None  # of that same snapshot
    corrupt_revisions: frozenset[int] = (
        frozenset()
    )  # the higher ranks that its restore found damaged
    pending_checkpoint: PendingCheckpoint | None = None  # a checkpoint that has failed part-way
    saved_at: float = field(default_factory=time.monotonic)  # when the store last matched it
    next_attempt_at: float = -math.inf  # no checkpoint on demand before then
    save_lock: threading.Lock = field(default_factory=threading.Lock)
    savable: bool = True  # False once it is lost, or a fold has failed part-way
    suspended: bool = False  # its offset may no longer mean anything in its partition
    records: int = 0
    tombstones: int = 0
    filtered: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @property
    def partition(self) -> TopicPartition:
        return TopicPartition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        return self.shard.revision != self.saved_revision

    def forget_saves(self) -> None:
        self.saved_revision = self.pending_checkpoint = None

    @property
    def saved_offset(self) -> int | None:
        """None if nothing has been saved since the partition's offsets last went backwards."""
        if self.saved_revision is None:
            return None
        resets, offset = divmod(self.saved_revision, REVISIONS_PER_RESET)
        return offset if resets == self.shard.offset_resets else None
