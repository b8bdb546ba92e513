"""A shard: all that one sketch knows about one partition, with the offset that it has reached.

A shard is a pure function of its partition's records below `offset`. State and
offset are stored in one snapshot, so any snapshot is right, however old.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import msgspec

from . import snapshot
from .errors import SnapshotError
from .integers import INT64_MAX
from .linear import Count, StoredSketch
from .parameters import RangeParameters
from .range_sketch import RangeSketch
from .sketch import Sketch
from .summaries import Summaries
from .tracking import StoredPoints

RANKS_PER_RESET = 2**63

Cause: TypeAlias = Literal["retention", "truncated", "recreated"]


class Gap(snapshot.Stored, frozen=True):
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


class _StoredSummaries(snapshot.Stored, frozen=True):
    points: StoredPoints
    ranges: StoredSketch[RangeParameters] | None


class _StoredShard(snapshot.Stored, frozen=True, omit_defaults=True):
    sketch: str
    topic: str
    partition: Count
    topic_id: str | None
    offset: Count
    taken_at_ms: Count
    decoding: dict[str, str]
    tombstones: Count
    rejected: dict[str, Count]
    summaries: _StoredSummaries
    gaps: dict[Cause, Gap] = msgspec.field(default_factory=dict)
    truncated: bool = False
    began_at: Count = 0


@dataclass
class Shard:
    id: ShardId
    summaries: Summaries
    decoding: dict[str, str]  # the settings by which records became updates
    topic_id: str | None = None
    offset: int | None = None  # the next to read; None until the partition's start is known
    taken_at_ms: int = 0  # when the snapshot that this came from, or goes to, was taken
    tombstones: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    gaps: Mapping[Cause, Gap] = field(default_factory=dict)  # replaced, never changed
    truncated: bool = False  # its partition lost records that it had counted; it must not go on
    began_at: int = 0  # its partition's first offset, when it was first read

    @property
    def resets(self) -> int:
        """How often its partition's offsets have gone backwards."""
        return sum(gap.times for cause, gap in self.gaps.items() if cause != "retention")

    @property
    def rank(self) -> int | None:
        """Orders the snapshots of one shard. It is the offset, until there is a reset."""
        if self.offset is None:
            return None
        return self.resets * RANKS_PER_RESET + (INT64_MAX if self.truncated else self.offset)

    def copy(self) -> Self:
        return replace(self, summaries=self.summaries.copy(), rejected=self.rejected.copy())

    def skip(self, cause: Cause, offset: int) -> None:
        """Go on from `offset`, and remember the break."""
        earlier = self.gaps.get(cause, Gap(0, self.offset or 0, 0))
        self.gaps = {**self.gaps, cause: Gap(earlier.times + 1, earlier.left_at, offset)}
        self.offset, self.truncated = offset, False

    def skipped(self, cause: Cause, offset: int | None = None) -> Self:
        """The same counters, as they would be reported after such a break."""
        shard = replace(self)
        shard.skip(cause, (self.offset or 0) if offset is None else offset)
        return shard

    def lacks_part_of(self, earlier: Self) -> bool:
        """Whether it has passed over records that a snapshot of lower rank has counted."""
        if self.resets != earlier.resets or earlier.offset == earlier.began_at:
            return False
        gap, known = self.gaps.get("retention"), earlier.gaps.get("retention")
        skipped = not self.resets and gap and not known and gap.left_at < (earlier.offset or 0)
        return self.began_at > earlier.began_at or bool(skipped)

    def difference(self, other: Self) -> tuple[str, object, object] | None:
        """A setting in which the two differ, with this shard's value and the other's."""
        ours, theirs = (each.decoding | each.summaries.describe() for each in (self, other))
        differing = (name for name in theirs | ours if ours.get(name) != theirs.get(name))
        return next(((name, ours.get(name), theirs.get(name)) for name in differing), None)

    def to_bytes(self) -> bytes:
        if self.offset is None:
            raise SnapshotError(f"{self.id} has no offset yet")
        ranges = self.summaries.ranges
        stored = _StoredShard(
            *self.id,
            topic_id=self.topic_id,
            offset=self.offset,
            taken_at_ms=self.taken_at_ms,
            decoding=dict(sorted(self.decoding.items())),
            tombstones=self.tombstones,
            rejected=dict(sorted(self.rejected.items())),
            summaries=_StoredSummaries(
                self.summaries.points._store(), None if ranges is None else ranges._store()
            ),
            gaps=dict(sorted(self.gaps.items())),
            truncated=self.truncated,
            began_at=self.began_at,
        )
        return snapshot.seal("shard", stored)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored = snapshot.unseal(data, "shard", _StoredShard)
        ranges = stored.summaries.ranges
        if ranges is not None and _in_common(ranges) != _in_common(stored.summaries.points):
            raise SnapshotError("the snapshot is invalid: its ranges do not fit its points")
        return cls(
            ShardId(stored.sketch, stored.topic, stored.partition),
            Summaries(
                Sketch._load(stored.summaries.points),
                None if ranges is None else RangeSketch._load(ranges),
            ),
            decoding=stored.decoding,
            topic_id=stored.topic_id,
            offset=stored.offset,
            taken_at_ms=stored.taken_at_ms,
            tombstones=stored.tombstones,
            rejected=Counter(stored.rejected),
            gaps=stored.gaps,
            truncated=stored.truncated,
            began_at=stored.began_at,
        )


def _in_common(stored: StoredSketch[Any]) -> tuple[object, ...]:
    """A shard's sketches are made from the same settings, and each has seen every update."""
    given = stored.parameters
    sums = stored.updates, stored.positive, stored.negative
    return given.depth, given.seed, given.scale, given.key_type, *sums
