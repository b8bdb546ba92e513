"""The merged view, which is one sketch's shards added together, and how stale it may be.

A view records what it covers, so that a reply can say so: each partition's position, the
partitions that are missing, accepted gaps and rejected records. A shard in it is either live (this
worker is counting into it) or a snapshot from the store. Only the snapshots can be stale.
"""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sketch_core.worker_api import (
    Bucket,
    BucketSumCache,
    Gap,
    GapCause,
    Shard,
    SketchPair,
    TimeCoverage,
    TimeRange,
    WindowSpec,
)

from ..kafka_types import Positions, TopicPartition
from ..store.exports import Export

_MAX_OBSERVATIONS = 64  # of each partition's end offset


@dataclass
class MergedView:
    """The sum of one sketch's shards, with what the sum does and does not cover."""

    sketch: str
    sketch_pair: SketchPair
    window_spec: WindowSpec | None = None
    # Every shard's time buckets, each with its number. None unless the request needs them, because
    # a cached view would keep them in memory.
    buckets: list[tuple[int, Bucket]] | None = None
    bucket_sums: BucketSumCache = field(default_factory=BucketSumCache)
    time_coverage: list[TimeCoverage] = field(default_factory=list)
    positions: Positions = field(default_factory=dict)
    topic_ids: dict[str, str] = field(default_factory=dict)
    missing: list[TopicPartition] = field(default_factory=list)
    gaps: dict[TopicPartition, Mapping[GapCause, Gap]] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    tombstones: int = 0
    # When each snapshot was taken, in epoch seconds. A live shard has no entry.
    taken_at: dict[TopicPartition, float] = field(default_factory=dict)

    @property
    def topics(self) -> set[str]:
        """The topics of the partitions that the view covers or is missing."""
        return {partition.topic for partition in [*self.positions, *self.missing]}

    def add(self, shard: Shard, *, live: bool) -> None:
        """Add a shard's counters to the view, and record what the shard covers."""
        self.sketch_pair.merge(shard.sketch_pair)
        partition = TopicPartition(shard.id.topic, shard.id.partition)
        self.positions[partition] = shard.offset or 0
        self.rejected.update(shard.rejected)
        self.tombstones += shard.tombstones
        if shard.gaps:
            self.gaps[partition] = shard.gaps
        if not live:
            self.taken_at[partition] = shard.taken_at_ms / 1000
        if shard.windows is None:
            # The shard was counted with no windows, so none of its updates is in a bucket.
            self.time_coverage.append(TimeCoverage(None, (TimeRange(0, shard.counted_until),)))
        else:
            self.time_coverage.append(TimeCoverage.of(shard.windows))
            if self.buckets is not None:
                self.buckets += shard.windows.copy().buckets.items()

    def sum_buckets(self, time_range: TimeRange, *, tracked: bool) -> SketchPair:
        """Add up the time buckets that begin in the range. The view must have its buckets.

        With `tracked`, merge their candidates and audit samples as well as their counters.
        """
        assert self.window_spec is not None
        assert self.buckets is not None
        length_ms = self.window_spec.length_ms
        in_range = [
            (number, bucket)
            for number, bucket in self.buckets
            if time_range.since <= number * length_ms < time_range.until
        ]
        # The width may come from a damaged file. Allocate it only if a table that wide was loaded.
        if self.buckets or self.window_spec.width <= self.sketch_pair.points.width:
            empty = self.window_spec.empty_bucket(self.sketch_pair)
        else:
            empty = self.sketch_pair.empty_copy()
        return self.bucket_sums.add_up(in_range, empty, tracked=tracked)


def view_of_export(export: Export, sketch: str) -> MergedView:
    """Add up one sketch's shards in an export."""
    template = export.template(sketch)
    window_spec = template.windows.spec if template.windows else None
    view = MergedView(sketch, template.sketch_pair.empty_copy(), window_spec, buckets=[])
    for shard_id, shard in sorted(export.shards.items()):
        if shard_id.sketch == sketch:
            view.add(shard.with_gap("truncated") if shard.truncated else shard, live=False)
    view.missing = export.missing(sketch)
    return view


class _Observation(NamedTuple):
    """A partition's end offset, and when the brokers were last seen to have it."""

    end_offset: int
    seen_at: float


class StalenessTracker:
    """The recent end offsets of each partition, which tell how far a snapshot may be behind.

    A snapshot of a quiet partition stays current long after it was taken. So its age runs from the
    last time that the partition was seen to end at or before the snapshot's offset.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._observations: dict[TopicPartition, deque[_Observation]] = defaultdict(
            lambda: deque(maxlen=_MAX_OBSERVATIONS)
        )

    def record_end_offsets(self, end_offsets: Positions, requested_at: float) -> None:
        """Record the end offsets from a lookup that began at `requested_at`, in epoch seconds."""
        with self._lock:
            for partition, end_offset in end_offsets.items():
                observations = self._observations[partition]
                if observations and observations[-1].end_offset == end_offset:
                    observations.pop()
                observations.append(_Observation(end_offset, requested_at))

    def age_seconds(self, view: MergedView, now: float) -> float:
        """Return the age of the view's stalest snapshot, or 0 if all of its shards are live."""
        with self._lock:
            times = [self._last_current_at(view, partition) for partition in view.taken_at]
        return round(max(0.0, now - min(times, default=now)), 3)

    def _last_current_at(self, view: MergedView, partition: TopicPartition) -> float:
        """Return when a snapshot was taken or, if later, last seen to cover its whole partition."""
        current_at = view.taken_at[partition]
        for end_offset, seen_at in self._observations[partition]:
            if end_offset <= view.positions[partition]:
                current_at = max(current_at, seen_at)
        return current_at
