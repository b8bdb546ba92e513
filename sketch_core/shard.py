"""A shard: all that one sketch knows about one partition, with the offset that it has reached.

A shard is a pure function of its partition's records below `offset`. State and
offset are stored in one snapshot, so any snapshot is right, however old.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from . import snapshot
from .errors import SnapshotError
from .integers import INT64_MAX, Int64s
from .linear import Count, StoredSketch
from .parameters import PointParameters, RangeParameters
from .range_sketch import RangeSketch
from .sketch import Sketch


class ShardId(NamedTuple):
    sketch: str
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"sketch {self.sketch}, {self.topic}[{self.partition}]"


@dataclass
class Summaries:
    """The structures that one stream of updates feeds. Each has seen every update."""

    points: Sketch
    ranges: RangeSketch | None = None

    def add(self, codes: Int64s, deltas: Int64s) -> None:
        # Ranges go first: whatever they accept, the points accept.
        if self.ranges is not None:
            self.ranges._add(codes, deltas)
        self.points._add(codes, deltas)

    def merge(self, other: Self) -> None:
        if self.ranges is not None and other.ranges is not None:
            self.ranges += other.ranges
        self.points += other.points

    def copy(self) -> Self:
        ranges = None if self.ranges is None else self.ranges.copy()
        return replace(self, points=self.points.copy(), ranges=ranges)

    def adopt_confidence(self, other: Self) -> None:
        """Take the confidence of summaries with the same `describe()`. No counter depends on it."""
        self.points._parameters = other.points._parameters
        if self.ranges is not None and other.ranges is not None:
            self.ranges._parameters = other.ranges._parameters

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + (0 if self.ranges is None else self.ranges.nbytes)

    @property
    def room(self) -> tuple[int, int]:
        """How much more positive and negative volume the counters can take."""
        return INT64_MAX - self.points._positive, INT64_MAX - self.points._negative

    def describe(self) -> dict[str, object]:
        """Everything that two summaries must share to be merged."""
        points, ranges = self.points, self.ranges
        return {
            "width": points.width,
            "depth": points.depth,
            "seed": points.seed,
            "scale": points.scale,
            "key_type": points.key_type,
            "range": None if ranges is None else f"{ranges.low}:{ranges.high}",
            "range_width": None if ranges is None else ranges.width,
        }


class _StoredSummaries(snapshot.Stored, frozen=True):
    points: StoredSketch[PointParameters]
    ranges: StoredSketch[RangeParameters] | None


class _StoredShard(snapshot.Stored, frozen=True):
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

    def copy(self) -> Self:
        return replace(self, summaries=self.summaries.copy(), rejected=self.rejected.copy())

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
        )
        return snapshot.seal("shard", stored)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored = snapshot.unseal(data, "shard", _StoredShard)
        ranges = stored.summaries.ranges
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
        )
