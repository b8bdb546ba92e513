"""The stored form of a ring (docs/snapshot-format.md).

A snapshot holds its buckets, or names them by label, so that a store need keep an unchanged bucket
only once. A stamp is a function of the partition's records, so all writers agree on it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, NamedTuple, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..serialization import Count
from .sketch_pair import SketchPair, StoredSketchPair
from .windows import END_OF_TIME, Bucket, TumblingWindows, WindowSpec

VERSION = 2  # the first format version with windows

_Time = Annotated[int, msgspec.Meta(ge=0, le=END_OF_TIME)]
_Checksum = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{16}\Z")]


class BucketId(NamedTuple):
    """Names one state of one of a shard's buckets."""

    revision: int
    checksum: str


# Gives a bucket that is stored apart, or None to go without it and all that are older.
BucketLoader: TypeAlias = Callable[[BucketId], Bucket | None]


class ReferencedBuckets(NamedTuple):
    """Which buckets one snapshot of a shard has."""

    updates: int
    revisions: frozenset[int]

    def outdates(self, revision: int) -> bool:
        """Whether that bucket had changed or gone by then, so that no later snapshot has it."""
        return revision <= self.updates and revision not in self.revisions


class _StoredBucket(serialization.Stored, frozen=True):
    number: _Time
    revision: Count = msgspec.field(name="stamp")
    content: _Checksum | StoredSketchPair


class StoredWindows(serialization.Stored, frozen=True):
    window: WindowSpec
    blind_until: _Time
    trimmed_at: _Time
    dropped: tuple[_Time, _Time] | None
    buckets: list[_StoredBucket]


def store_windows(windows: TumblingWindows, *, apart: bool) -> StoredWindows:
    """If `apart`, each bucket that has a checksum is only named."""
    entries = [
        _StoredBucket(
            number, bucket.revision, (apart and bucket.checksum) or bucket.sketch_pair.store()
        )
        for number, bucket in sorted(windows.buckets.items())
    ]
    return StoredWindows(
        windows.spec, windows.incomplete_before, windows.trimmed_at, windows.dropped, entries
    )


def load_windows(
    stored: StoredWindows, all_time: SketchPair, fetch: BucketLoader | None
) -> TumblingWindows:
    window, entries, dropped = stored.window, stored.buckets, stored.dropped
    numbers = [*(dropped[1:] if dropped else ()), *(entry.number for entry in entries)]
    revisions = {entry.revision for entry in entries}
    _require(
        len(revisions) == len(entries) <= window.keep
        and max(revisions, default=0) <= all_time.points.updates
        and all(one < other for one, other in pairwise(numbers))
        and max(numbers, default=0) * window.length_ms < END_OF_TIME
        and (dropped is None or dropped[0] <= dropped[1])
        and (window.range_width is None) == (all_time.ranges is None)
    )
    wanted = all_time.describe() | {"width": window.width, "range_width": window.range_width}
    buckets = {}
    for entry in reversed(entries):  # the newest are the first to be replaced in a store
        bucket = _bucket_of(entry, fetch)
        if bucket is None:
            dropped = (dropped or (entries[0].number,))[0], entry.number
            break
        _require(bucket.sketch_pair.describe() == wanted and bucket.sketch_pair.points.updates > 0)
        buckets[entry.number] = bucket
    sums = zip(*(bucket.sketch_pair.sums for bucket in buckets.values()), strict=True)
    _require(all(sum(parts) <= whole for parts, whole in zip(sums, all_time.sums, strict=False)))
    windows = TumblingWindows.from_buckets(window, buckets, dropped)
    windows.incomplete_before, windows.trimmed_at = stored.blind_until, stored.trimmed_at
    return windows


def bucket_to_bytes(bucket: Bucket) -> bytes:
    return serialization.encode_snapshot("bucket", bucket.sketch_pair.store(), VERSION)


def bucket_from_bytes(bucket_id: BucketId, data: bytes) -> Bucket:
    if serialization.snapshot_checksum(data) != bucket_id.checksum:
        raise SnapshotError("it does not match its checksum")
    sketch_pair = SketchPair.load(serialization.decode_snapshot(data, "bucket", StoredSketchPair))
    return Bucket(sketch_pair, bucket_id.revision, shared=True, checksum=bucket_id.checksum)


def _bucket_of(entry: _StoredBucket, fetch: BucketLoader | None) -> Bucket | None:
    if not isinstance(entry.content, str):
        return Bucket(SketchPair.load(entry.content), entry.revision)
    if fetch is None:
        raise SnapshotError(
            "its time buckets are stored apart from it; name the checkpoint folder, or an export"
        )
    return fetch(BucketId(entry.revision, entry.content))


def _require(condition: bool) -> None:
    if not condition:
        raise SnapshotError("the snapshot is invalid: its time buckets do not fit its sketch")
