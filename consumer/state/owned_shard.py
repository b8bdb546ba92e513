"""A shard that this worker owns, with the progress of its checkpoints.

The engine counts into an `OwnedShard`, and the checkpointer records in it what has been saved.
"""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass, field

from sketch_core.worker_api import REVISIONS_PER_REWIND, BucketId, ReferencedBuckets, Shard

from ..kafka_types import TopicPartition


@dataclass
class PendingCheckpoint:
    """A checkpoint of one shard that is encoded, but not yet durable."""

    revision: int
    referenced_buckets: ReferencedBuckets
    unsaved_buckets: dict[BucketId, bytes]  # these must be saved before the snapshot
    snapshot: bytes


@dataclass(eq=False)
class OwnedShard:
    """A shard, and what this worker has done with it since its partition was assigned."""

    shard: Shard

    # The shard's newest durable snapshot: its revision, and the time buckets that it refers to.
    saved_revision: int | None
    saved_buckets: ReferencedBuckets | None = None
    # Higher revisions that the restore skipped because they were damaged.
    damaged_revisions: frozenset[int] = frozenset()
    # A checkpoint with time buckets that has not finished. The next checkpoint finishes it first.
    pending_checkpoint: PendingCheckpoint | None = None
    saved_at: float = field(default_factory=time.monotonic)  # when the store was last up to date
    next_attempt_at: float = -math.inf  # no urgent checkpoint starts before this time
    save_lock: threading.Lock = field(default_factory=threading.Lock)  # held during a checkpoint

    savable: bool = True  # False once the partition is lost, or an update has failed part-way
    suspended: bool = False  # True while a restore checks that its offset is still valid

    # Counts since the assignment, for the metrics.
    records: int = 0
    tombstones: int = 0
    filtered: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # by reason

    @property
    def partition(self) -> TopicPartition:
        return TopicPartition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        """Whether the shard differs from its newest durable snapshot."""
        return self.shard.revision != self.saved_revision

    @property
    def saved_offset(self) -> int | None:
        """The offset of the newest durable snapshot.

        It is None if nothing has been saved since the partition's offsets last went backwards.
        """
        if self.saved_revision is None:
            return None
        offset_rewinds, offset = divmod(self.saved_revision, REVISIONS_PER_REWIND)
        return offset if offset_rewinds == self.shard.offset_rewinds else None

    def forget_saves(self) -> None:
        """Make the next checkpoint save the whole shard, because the store has lost it."""
        self.saved_revision = None
        self.pending_checkpoint = None
