"""A shard: all that one sketch knows about one partition, with the offset that it has reached.

A shard is a pure function of its partition's records below `offset`. State and
offset are stored in one snapshot, so any snapshot is right, however old.

A bundle: the snapshots of several shards in one, with the partitions that they should cover.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..inputs.update_buffer import RawKeys
from ..integers import INT64_MAX, Int64s
from ..serialization import Count
from . import windows_format
from .sketch_pair import SketchPair, StoredSketchPair
from .windows import END_OF_TIME, TumblingWindows
from .windows_format import (
    BucketLoader,
    ReferencedBuckets,
    StoredWindows,
    load_windows,
    store_windows,
)

REVISIONS_PER_RESET = 2**63

GapCause: TypeAlias = Literal["retention", "truncated", "recreated"]


class Gap(serialization.Stored, frozen=True):
    """All the breaks of one cause in what a shard has read."""

    times: Count
    left_at: Count  # the next offset, at the first break
    resumed_at: Count  # the next offset, after the latest break


class ShardId(NamedTuple):
    sketch: str
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"sketch {self.sketch}, {self.topic}[{self.partition}]"


class _StoredShard(serialization.Stored, frozen=True, omit_defaults=True):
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
    id: ShardId
    sketch_pair: SketchPair
    decoding: dict[str, str]  # the settings by which records became updates
    topic_id: str | None = None
    offset: int | None = None  # the next to read; None until the partition's start is known
    taken_at_ms: int = 0  # when the snapshot that this came from, or goes to, was taken
    tombstones: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    gaps: Mapping[GapCause, Gap] = field(default_factory=dict)  # replaced, never changed
    truncated: bool = False  # its partition lost records that it had counted; it must not go on
    began_at: int = 0  # its partition's first offset, when it was first read
    windows: TumblingWindows | None = None
    needs_resave: bool = False  # since it was loaded, in a way that its rank does not show

    @property
    def offset_resets(self) -> int:
        """How often its partition's offsets have gone backwards."""
        return sum(gap.times for cause, gap in self.gaps.items() if cause != "retention")

    @property
    def revision(self) -> int | None:
        """Orders the snapshots of one shard. It is the offset, until there is a reset."""
        if self.offset is None:
            return None
        return self.offset_resets * REVISIONS_PER_RESET + (
            INT64_MAX if self.truncated else self.offset
        )

    @property
    def referenced_buckets(self) -> ReferencedBuckets:
        buckets = self.windows.buckets.values() if self.windows else ()
        return ReferencedBuckets(
            self.sketch_pair.points.updates, frozenset(each.revision for each in buckets)
        )

    @property
    def counted_until(self) -> int:
        """Of a stored shard: a time that the records so far precede, unless dated ahead."""
        has_a_past = self.sketch_pair.points.updates or self.began_at
        return min(self.taken_at_ms + 1, END_OF_TIME) if has_a_past else 0

    def add(
        self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys, times: Int64s | None
    ) -> None:
        """A shard with a ring needs each update's time."""
        self.sketch_pair.add(key_hashes, deltas, raw_keys)
        if self.windows is not None:
            assert times is not None
            self.windows.add(self.sketch_pair, key_hashes, deltas, raw_keys, times)

    def copy(self) -> Self:
        sketch_pair, windows = self.sketch_pair.copy(), self.windows and self.windows.copy()
        return replace(
            self, sketch_pair=sketch_pair, windows=windows, rejected=self.rejected.copy()
        )

    def record_gap(self, cause: GapCause, offset: int) -> None:
        """Go on from `offset`, and remember the break."""
        earlier = self.gaps.get(cause, Gap(0, self.offset or 0, 0))
        self.gaps = {**self.gaps, cause: Gap(earlier.times + 1, earlier.left_at, offset)}
        self.offset, self.truncated = offset, False

    def with_gap(self, cause: GapCause, offset: int | None = None) -> Self:
        """The same counters, as they would be reported after such a break."""
        shard = replace(self)
        shard.record_gap(cause, (self.offset or 0) if offset is None else offset)
        return shard

    def misses_records_of(self, earlier: Self) -> bool:
        """Whether it has passed over records that a snapshot of lower rank has counted."""
        if self.offset_resets != earlier.offset_resets or earlier.offset == earlier.began_at:
            return False
        gap, known = self.gaps.get("retention"), earlier.gaps.get("retention")
        skipped = (
            not self.offset_resets and gap and not known and gap.left_at < (earlier.offset or 0)
        )
        return self.began_at > earlier.began_at or bool(skipped)

    def difference(self, other: Self) -> tuple[str, object, object] | None:
        """A setting in which the two differ, with this shard's value and the other's.

        That only one has a ring is no difference: the other's updates are of no known time.
        """
        ours, theirs = (each.decoding | each.sketch_pair.describe() for each in (self, other))
        if self.windows and other.windows:
            ours, theirs = (
                ours | self.windows.spec.describe(),
                theirs | other.windows.spec.describe(),
            )
        differing = (name for name in theirs | ours if ours.get(name) != theirs.get(name))
        return next(((name, ours.get(name), theirs.get(name)) for name in differing), None)

    def to_bytes(self, *, apart: bool = False) -> bytes:
        """If `apart`, it only names the buckets that a store has."""
        if self.offset is None:
            raise SnapshotError(f"{self.id} has no offset yet")
        stored = _StoredShard(
            *self.id,
            topic_id=self.topic_id,
            offset=self.offset,
            taken_at_ms=self.taken_at_ms,
            decoding=dict(sorted(self.decoding.items())),
            tombstones=self.tombstones,
            rejected=dict(sorted(self.rejected.items())),
            sketch_pair=self.sketch_pair.store(),
            gaps=dict(sorted(self.gaps.items())),
            truncated=self.truncated,
            began_at=self.began_at,
            windows=store_windows(self.windows, apart=apart) if self.windows else None,
        )
        return serialization.encode_snapshot(
            "shard", stored, windows_format.VERSION if self.windows else 1
        )

    @classmethod
    def from_bytes(cls, data: bytes, fetch: BucketLoader | None = None) -> Self:
        stored = serialization.decode_snapshot(data, "shard", _StoredShard)
        sketch_pair = SketchPair.load(stored.sketch_pair)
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
            windows=load_windows(stored.windows, sketch_pair, fetch) if stored.windows else None,
        )


MAX_EXPORT_PARTITIONS = 100_000  # in all; each may have to be named as missing
MAX_EXPORT_BYTES = 4_000_000_000  # the body is one msgpack binary, whose length has 32 bits


class StoredExport(serialization.Stored, frozen=True):
    partitions: dict[str, dict[str, Annotated[int, msgspec.Meta(ge=0)]]]  # by sketch and topic
    shards: list[bytes]  # each is a whole snapshot

    def __post_init__(self) -> None:
        count = sum(sum(topics.values()) for topics in self.partitions.values())
        if count > MAX_EXPORT_PARTITIONS or sum(map(len, self.shards)) > MAX_EXPORT_BYTES:
            raise SnapshotError(
                f"a bundle holds at most {MAX_EXPORT_PARTITIONS} partitions "
                f"and {MAX_EXPORT_BYTES} bytes"
            )

    def to_bytes(self) -> bytes:
        return serialization.encode_snapshot("bundle", self)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return serialization.decode_snapshot(data, "bundle", cls)
