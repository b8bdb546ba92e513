"""A shard: all that one sketch knows about one partition, with the offset that it has reached.

A shard is a pure function of its partition's records below `offset`. The counters and the offset
are stored in one snapshot, so it is correct to resume from any snapshot, however old.

An export is one snapshot that contains the snapshots of several shards.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..inputs.raw_keys import RawKeys
from ..integers import INT64_MAX, Int64s
from ..serialization import Count
from .sketch_pair import SketchPair, StoredSketchPair
from .windows import END_OF_TIME, TumblingWindows
from .windows_format import (
    WINDOWS_FORMAT_VERSION,
    BucketLoader,
    ReferencedBuckets,
    StoredWindows,
    load_windows,
    store_windows,
)

REVISIONS_PER_REWIND = 2**63
MAX_EXPORT_PARTITIONS = 100_000  # in all; a reply may have to list each one as missing
MAX_EXPORT_BYTES = 4_000_000_000  # the body is one msgpack binary, whose length has 32 bits

GapCause: TypeAlias = Literal["retention", "truncated", "recreated"]


class Gap(serialization.Stored, frozen=True):
    """A summary of the jumps in a shard's offset that had one cause."""

    times: Count  # the number of jumps
    left_at: Count  # the next offset to read, just before the first jump
    resumed_at: Count  # the next offset to read, just after the latest jump


class ShardId(NamedTuple):
    """The sketch and the partition that a shard belongs to."""

    sketch: str
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"sketch {self.sketch}, {self.topic}[{self.partition}]"


class _StoredShard(serialization.Stored, frozen=True, omit_defaults=True):
    """The body of a shard's snapshot. `Shard` explains the fields."""

    sketch: str
    topic: str
    partition: Count
    topic_id: str | None
    offset: Count
    taken_at_ms: Count
    decoding: dict[str, str]
    tombstones: Count
    rejected: dict[str, Count]
    sketch_pair: StoredSketchPair = msgspec.field(name="summaries")
    gaps: dict[GapCause, Gap] = msgspec.field(default_factory=dict)
    truncated: bool = False
    began_at: Count = 0
    windows: StoredWindows | None = None


@dataclass
class Shard:
    """One partition's sketches and time buckets, and how far they have counted."""

    id: ShardId
    sketch_pair: SketchPair  # the all-time totals
    decoding: dict[str, str]  # the settings by which records became updates
    topic_id: str | None = None
    offset: int | None = None  # the next to read; None until the partition's start is known
    taken_at_ms: int = 0  # the time of the snapshot that the shard was loaded from, or is saved to
    tombstones: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # bad records, by reason
    gaps: Mapping[GapCause, Gap] = field(default_factory=dict)  # replaced, never changed in place
    truncated: bool = False  # the partition lost records that were counted; counting must stop
    began_at: int = 0  # the partition's first offset, when it was first read
    windows: TumblingWindows | None = None
    needs_resave: bool = False  # it changed after loading, in a way that `revision` does not show

    @property
    def offset_rewinds(self) -> int:
        """How often the partition's offsets have gone backwards."""
        return sum(gap.times for cause, gap in self.gaps.items() if cause != "retention")

    @property
    def revision(self) -> int | None:
        """The number that orders one shard's snapshots. It is the offset, until offsets rewind.

        A truncated shard comes after every other snapshot since the latest rewind.
        """
        if self.offset is None:
            return None
        since_rewind = INT64_MAX if self.truncated else self.offset
        return self.offset_rewinds * REVISIONS_PER_REWIND + since_rewind

    @property
    def referenced_buckets(self) -> ReferencedBuckets:
        """The time buckets that a snapshot taken now would have."""
        buckets = self.windows.buckets.values() if self.windows else ()
        revisions = frozenset(bucket.revision for bucket in buckets)
        return ReferencedBuckets(self.sketch_pair.points.updates, revisions)

    @property
    def counted_until(self) -> int:
        """For a loaded shard, a time after all its records, except any dated in the future.

        It is 0 if the shard has counted nothing and began at offset 0.
        """
        if not self.sketch_pair.points.updates and not self.began_at:
            return 0
        return min(self.taken_at_ms + 1, END_OF_TIME)

    def add(
        self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys, times: Int64s | None
    ) -> None:
        """Add a batch of updates. A shard with time buckets needs each update's time."""
        self.sketch_pair.add(key_hashes, deltas, raw_keys)
        if self.windows is not None:
            assert times is not None
            self.windows.add(self.sketch_pair, key_hashes, deltas, raw_keys, times)

    def copy(self) -> Self:
        """Return a copy that later updates to this shard do not affect."""
        return replace(
            self,
            sketch_pair=self.sketch_pair.copy(),
            windows=None if self.windows is None else self.windows.copy(),
            rejected=self.rejected.copy(),
        )

    def record_gap(self, cause: GapCause, offset: int) -> None:
        """Resume from `offset`, and record the jump."""
        earlier = self.gaps.get(cause, Gap(times=0, left_at=self.offset or 0, resumed_at=0))
        gap = Gap(times=earlier.times + 1, left_at=earlier.left_at, resumed_at=offset)
        self.gaps = {**self.gaps, cause: gap}
        self.offset = offset
        self.truncated = False

    def with_gap(self, cause: GapCause, offset: int | None = None) -> Self:
        """Return a shard that shares these counters and has one more gap, for reporting.

        The gap ends at `offset`, or by default at the present offset.
        """
        if offset is None:
            offset = self.offset or 0
        shard = replace(self)
        shard.record_gap(cause, offset)
        return shard

    def misses_records_of(self, earlier: Self) -> bool:
        """Return whether this shard skipped records that a lower revision of it has counted."""
        if self.offset_rewinds != earlier.offset_rewinds or earlier.offset == earlier.began_at:
            return False
        if self.began_at > earlier.began_at:
            return True
        # A gap is evidence only if offsets never rewound, and the earlier shard has no such gap.
        gap = self.gaps.get("retention")
        if self.offset_rewinds or gap is None or "retention" in earlier.gaps:
            return False
        return gap.left_at < (earlier.offset or 0)

    def difference(self, other: Self) -> tuple[str, object, object] | None:
        """Return a setting in which the two differ, with this shard's value and the other's.

        The window settings are compared only if both shards have time buckets.
        """
        ours = self.decoding | self.sketch_pair.describe()
        theirs = other.decoding | other.sketch_pair.describe()
        if self.windows and other.windows:
            ours |= self.windows.spec.describe()
            theirs |= other.windows.spec.describe()
        for name in theirs | ours:
            if ours.get(name) != theirs.get(name):
                return name, ours.get(name), theirs.get(name)
        return None

    def to_bytes(self, *, external_buckets: bool = False) -> bytes:
        """Return a snapshot. With `external_buckets`, it only refers to stored time buckets."""
        if self.offset is None:
            raise SnapshotError(f"{self.id} has no offset yet")
        stored_pair = self.sketch_pair.store()
        stored_windows = None
        version = 1
        if self.windows is not None:
            stored_windows = store_windows(self.windows, external_buckets=external_buckets)
            version = WINDOWS_FORMAT_VERSION
        stored = _StoredShard(
            sketch=self.id.sketch,
            topic=self.id.topic,
            partition=self.id.partition,
            topic_id=self.topic_id,
            offset=self.offset,
            taken_at_ms=self.taken_at_ms,
            decoding=dict(sorted(self.decoding.items())),
            tombstones=self.tombstones,
            rejected=dict(sorted(self.rejected.items())),
            sketch_pair=stored_pair,
            gaps=dict(sorted(self.gaps.items())),
            truncated=self.truncated,
            began_at=self.began_at,
            windows=stored_windows,
        )
        return serialization.encode_snapshot("shard", stored, version)

    @classmethod
    def from_bytes(cls, data: bytes, load_bucket: BucketLoader | None = None) -> Self:
        """Load a shard from its snapshot. One with external buckets needs `load_bucket`."""
        stored = serialization.decode_snapshot(data, "shard", _StoredShard)
        sketch_pair = SketchPair.load(stored.sketch_pair)
        windows = None
        if stored.windows is not None:
            windows = load_windows(stored.windows, sketch_pair, load_bucket)
        return cls(
            ShardId(stored.sketch, stored.topic, stored.partition),
            sketch_pair,
            decoding=stored.decoding,
            topic_id=stored.topic_id,
            offset=stored.offset,
            taken_at_ms=stored.taken_at_ms,
            tombstones=stored.tombstones,
            rejected=Counter(stored.rejected),
            gaps=stored.gaps,
            truncated=stored.truncated,
            began_at=stored.began_at,
            windows=windows,
        )


class StoredExport(serialization.Stored, frozen=True):
    """Several shards' snapshots, with the number of partitions that they should cover.

    Its stored kind is "bundle".
    """

    partitions: dict[str, dict[str, Annotated[int, msgspec.Meta(ge=0)]]]  # by sketch and topic
    shards: list[bytes]  # each is a whole snapshot

    def __post_init__(self) -> None:
        partition_count = sum(sum(topics.values()) for topics in self.partitions.values())
        size = sum(map(len, self.shards))
        if partition_count > MAX_EXPORT_PARTITIONS or size > MAX_EXPORT_BYTES:
            raise SnapshotError(
                f"an export holds at most {MAX_EXPORT_PARTITIONS} partitions "
                f"and {MAX_EXPORT_BYTES} bytes"
            )

    def to_bytes(self) -> bytes:
        return serialization.encode_snapshot("bundle", self)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return serialization.decode_snapshot(data, "bundle", cls)
