"""The stored form of a shard's time buckets (docs/snapshot-format.md).

A shard's snapshot either contains a bucket, or refers to it by its `BucketId`. Such an external
bucket is a snapshot of its own, so a store keeps an unchanged bucket only once. A bucket's revision
is a function of the partition's records, so all writers agree on it.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Annotated, NamedTuple, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..serialization import Count
from .sketch_pair import SketchPair, StoredSketchPair
from .windows import END_OF_TIME, Bucket, DroppedBuckets, TumblingWindows, WindowSpec

WINDOWS_FORMAT_VERSION = 2  # the first format version with time buckets

_Time = Annotated[int, msgspec.Meta(ge=0, le=END_OF_TIME)]
_BucketNumber = Annotated[int, msgspec.Meta(ge=0, le=END_OF_TIME)]
_Checksum = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{16}\Z")]


class BucketId(NamedTuple):
    """Identifies one stored copy of one of a shard's buckets."""

    revision: int
    checksum: str


# Loads an external bucket. It may return None, to drop that bucket and all older ones.
BucketLoader: TypeAlias = Callable[[BucketId], Bucket | None]


class ReferencedBuckets(NamedTuple):
    """The buckets that one snapshot of a shard has."""

    updates: int  # the shard's update count in that snapshot
    revisions: frozenset[int]

    def outdates(self, revision: int) -> bool:
        """Return whether the bucket of this revision had changed or gone before this snapshot.

        No later snapshot can then refer to it.
        """
        return revision <= self.updates and revision not in self.revisions


class _StoredBucket(serialization.Stored, frozen=True):
    """One bucket in a shard's snapshot: its sketches, or the checksum of its external snapshot."""

    number: _BucketNumber
    revision: Count = msgspec.field(name="stamp")
    content: _Checksum | StoredSketchPair


class StoredWindows(serialization.Stored, frozen=True):
    """A `TumblingWindows` in a shard's snapshot."""

    spec: WindowSpec = msgspec.field(name="window")
    incomplete_before: _Time = msgspec.field(name="blind_until")
    trimmed_at: _Time
    dropped: tuple[_BucketNumber, _BucketNumber] | None
    buckets: list[_StoredBucket]  # the oldest first


def store_windows(windows: TumblingWindows, *, external_buckets: bool) -> StoredWindows:
    """Return the stored form. With `external_buckets`, refer to each bucket that has a checksum."""
    entries = []
    for number, bucket in sorted(windows.buckets.items()):
        checksum = bucket.checksum
        content = checksum if external_buckets and checksum else bucket.sketch_pair.store()
        entries.append(_StoredBucket(number, bucket.revision, content))
    return StoredWindows(
        windows.spec, windows.incomplete_before, windows.trimmed_at, windows.dropped, entries
    )


def load_windows(
    stored: StoredWindows, all_time: SketchPair, load_bucket: BucketLoader | None
) -> TumblingWindows:
    """Rebuild a shard's windows, and check them against its all-time pair."""
    spec = stored.spec
    dropped = None if stored.dropped is None else DroppedBuckets(*stored.dropped)
    _check_entries(stored.buckets, spec, dropped, all_time)
    expected_settings = all_time.describe() | {"width": spec.width, "range_width": spec.range_width}
    buckets = {}
    # Load the newest first: a store's writer is most likely to replace those in the meantime.
    for entry in reversed(stored.buckets):
        bucket = _load_entry(entry, load_bucket)
        if bucket is None:
            lowest = stored.buckets[0].number if dropped is None else dropped.lowest
            dropped = DroppedBuckets(lowest, entry.number)
            break
        _require(bucket.sketch_pair.describe() == expected_settings)
        _require(bucket.sketch_pair.points.updates > 0)
        buckets[entry.number] = bucket
    _check_sums(buckets.values(), all_time)
    windows = TumblingWindows.from_buckets(spec, buckets, dropped)
    windows.incomplete_before = stored.incomplete_before
    windows.trimmed_at = stored.trimmed_at
    return windows


def bucket_to_bytes(bucket: Bucket) -> bytes:
    """Return the snapshot of an external bucket."""
    stored = bucket.sketch_pair.store()
    return serialization.encode_snapshot("bucket", stored, WINDOWS_FORMAT_VERSION)


def bucket_from_bytes(bucket_id: BucketId, data: bytes) -> Bucket:
    """Load an external bucket from its snapshot, which must match the checksum in its id."""
    if serialization.snapshot_checksum(data) != bucket_id.checksum:
        raise SnapshotError("it does not match its checksum")
    sketch_pair = SketchPair.load(serialization.decode_snapshot(data, "bucket", StoredSketchPair))
    return Bucket(sketch_pair, bucket_id.revision, shared=True, checksum=bucket_id.checksum)


def _load_entry(entry: _StoredBucket, load_bucket: BucketLoader | None) -> Bucket | None:
    if not isinstance(entry.content, str):
        return Bucket(SketchPair.load(entry.content), entry.revision)
    if load_bucket is None:
        raise SnapshotError(
            "its time buckets are stored apart from it; name the checkpoint folder, or an export"
        )
    return load_bucket(BucketId(entry.revision, entry.content))


def _check_entries(
    entries: list[_StoredBucket],
    spec: WindowSpec,
    dropped: DroppedBuckets | None,
    all_time: SketchPair,
) -> None:
    """Reject bucket numbers and revisions that no stream could have produced."""
    _require(len(entries) <= spec.keep)
    _require((spec.range_width is None) == (all_time.ranges is None))

    revisions = {entry.revision for entry in entries}
    _require(len(revisions) == len(entries))
    _require(max(revisions, default=0) <= all_time.points.updates)

    numbers = [entry.number for entry in entries]
    if dropped is not None:
        _require(dropped.lowest <= dropped.highest)
        numbers.insert(0, dropped.highest)
    _require(all(older < newer for older, newer in pairwise(numbers)))
    _require(max(numbers, default=0) * spec.length_ms < END_OF_TIME)


def _check_sums(buckets: Iterable[Bucket], all_time: SketchPair) -> None:
    """Reject buckets that together have more updates or volume than the all-time pair."""
    bucket_sums = [bucket.sketch_pair.sums for bucket in buckets]
    for index, all_time_sum in enumerate(all_time.sums):
        _require(sum(sums[index] for sums in bucket_sums) <= all_time_sum)


def _require(condition: bool) -> None:
    if not condition:
        raise SnapshotError("the snapshot is invalid: its time buckets do not fit its sketch")
