"""Reads the snapshots of format versions 1 and 2, each of which holds one partition's counts.

Such a snapshot becomes a total of that one partition. Nothing writes these formats any more.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..serialization import Count
from .bucket import Bucket
from .partitions import Gap, GapCause, PartitionNumber, PartitionState, TopicPartition
from .sketch_pair import SketchPair, StoredSketchPair
from .total import ALL_TIME, Total
from .windows import END_OF_TIME, DroppedBuckets, TimeRange, WindowSpec

_Time: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=END_OF_TIME)]
_Checksum: TypeAlias = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{16}\Z")]

# Returns a time bucket's own snapshot, given its stamp and checksum. It may return None, to drop
# that bucket and all older ones.
OldBucketLoader: TypeAlias = Callable[[int, str], bytes | None]


class _StoredBucket(serialization.Stored, frozen=True):
    """One time bucket: its sketches, or the checksum of a snapshot that has them."""

    number: _Time
    stamp: Count
    content: _Checksum | StoredSketchPair


class _StoredWindows(serialization.Stored, frozen=True):
    """A partition's time buckets. docs/snapshot-format.md explains the fields."""

    window: WindowSpec
    blind_until: _Time
    trimmed_at: _Time
    dropped: DroppedBuckets | None
    buckets: list[_StoredBucket]  # the oldest first


class _StoredShard(serialization.Stored, frozen=True):
    """The body of a snapshot of the kind "shard". docs/snapshot-format.md explains the fields."""

    sketch: str
    topic: str
    partition: PartitionNumber
    topic_id: str | None
    offset: Count
    taken_at_ms: Count
    decoding: dict[str, str]
    tombstones: Count
    rejected: dict[str, Count]
    summaries: StoredSketchPair
    gaps: dict[GapCause, Gap] = msgspec.field(default_factory=dict)
    truncated: bool = False
    began_at: Count = 0
    windows: _StoredWindows | None = None


def total_from_old_snapshot(data: bytes, load_bucket: OldBucketLoader | None = None) -> Total:
    """Load a snapshot of the kind "shard". If its time buckets are stored apart, pass a loader."""
    stored = serialization.decode_snapshot(data, "shard", _StoredShard)
    all_time = SketchPair.load(stored.summaries)
    total = Total(stored.sketch, stored.decoding, {ALL_TIME: Bucket(all_time)})
    missing_times: tuple[TimeRange, ...] = ()
    trimmed_before = 0
    if windows := stored.windows:
        _load_windows(total, windows, load_bucket)
        if windows.blind_until:
            missing_times = (TimeRange(0, windows.blind_until),)
        oldest = total.dropped.lowest if total.dropped else min(total.time_buckets, default=None)
        trimmed_before = windows.trimmed_at
        if oldest is not None:
            trimmed_before = min(trimmed_before, windows.window.time_range(oldest, oldest).until)
    total.partitions[TopicPartition(stored.topic, stored.partition)] = PartitionState(
        topic_id=stored.topic_id,
        offset=stored.offset,
        began_at=stored.began_at,
        taken_at_ms=stored.taken_at_ms,
        updates=all_time.points.updates,
        tombstones=stored.tombstones,
        rejected=stored.rejected,
        gaps=stored.gaps,
        truncated=stored.truncated,
        missing_times=missing_times,
        trimmed_before=trimmed_before,
    )
    total.check()
    return total


def _load_windows(
    total: Total, windows: _StoredWindows, load_bucket: OldBucketLoader | None
) -> None:
    numbers = [bucket.number for bucket in windows.buckets]
    if len(numbers) > windows.window.keep or any(a >= b for a, b in pairwise(numbers)):
        raise SnapshotError("the snapshot is invalid: its time buckets do not fit its sketch")
    total.window = windows.window
    total.dropped = windows.dropped
    # Load the newest first: a running writer is most likely to replace those in the meantime.
    for bucket in reversed(windows.buckets):
        content = bucket.content
        if isinstance(content, str):
            if load_bucket is None:
                raise SnapshotError(
                    "its time buckets are stored apart from it; name the checkpoint folder, "
                    "or an export"
                )
            data = load_bucket(bucket.stamp, content)
            if data is None:
                total.drop(numbers[0], bucket.number)
                break
            content = serialization.decode_snapshot(data, "bucket", StoredSketchPair)
        total.buckets[bucket.number] = Bucket(SketchPair.load(content))
