"""A view: one sketch's total as a query sees it, and how stale it may be.

On a worker, a view is the total plus that worker's shard. It is kept current as records and commits
arrive, so opening one adds nothing up and copies no counters. A view also says what it covers: each
partition's position, the partitions that are missing, accepted gaps and rejected records.
"""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from sketch_core.worker_api import (
    Bucket,
    BucketSumCache,
    Gap,
    GapCause,
    PartitionState,
    SketchPair,
    TimeRange,
    Total,
    add_totals,
)

from ..kafka_types import ClusterMetadata, Positions, TopicPartition, same_topic
from ..settings.model import SketchSettings
from ..state.engine import Engine
from ..store.exports import Export
from ..store.log_client import LogClient

_MAX_OBSERVATIONS = 64  # of each partition's end offset


@dataclass
class View:
    """A total that does not change, with what it does and does not cover."""

    total: Total
    positions: Positions
    missing: list[TopicPartition]
    live: set[TopicPartition] = field(default_factory=set)  # this worker is counting them
    bucket_sums: BucketSumCache = field(default_factory=BucketSumCache)

    @property
    def sketch(self) -> str:
        return self.total.sketch

    @property
    def sketch_pair(self) -> SketchPair:
        return self.total.all_time

    @property
    def topics(self) -> set[str]:
        """The topics of the partitions that the view covers or is missing."""
        return {partition.topic for partition in [*self.positions, *self.missing]}

    @property
    def gaps(self) -> dict[TopicPartition, Mapping[GapCause, Gap]]:
        return {p: state.gaps for p, state in self.total.partitions.items() if state.gaps}

    @property
    def rejected(self) -> Counter[str]:
        """The bad records that were left out, by reason."""
        counts = Counter[str]()
        for state in self.total.partitions.values():
            if state.rejected:
                counts.update(state.rejected)
        return counts

    @property
    def tombstones(self) -> int:
        return sum(state.tombstones for state in self.total.partitions.values())

    @property
    def filtered(self) -> int:
        return sum(state.filtered for state in self.total.partitions.values())

    def buckets_in(self, time_range: TimeRange) -> list[Bucket]:
        """Return the time buckets that begin in the range, oldest first. There must be a window."""
        return [self.total.buckets[number] for number in self.bucket_numbers(time_range)]

    def bucket_numbers(self, time_range: TimeRange) -> list[int]:
        """Return the numbers of the buckets that `buckets_in` returns."""
        window = self.total.window
        assert window is not None
        return [
            number
            for number in self.total.time_buckets
            if time_range.since <= number * window.length_ms < time_range.until
        ]

    def sum_buckets(self, time_range: TimeRange, *, tracked: bool) -> SketchPair:
        """Add up the time buckets that begin in the range. The total must have a window.

        With `tracked`, merge their candidates and audit samples as well as their counters.
        """
        window = self.total.window
        assert window is not None
        # The width may come from a damaged file. Use it only if a table that wide was loaded.
        if self.total.time_buckets or window.width <= self.sketch_pair.points.width:
            empty = window.empty_bucket(self.sketch_pair)
        else:
            empty = self.sketch_pair.empty_copy()
        return self.bucket_sums.add_up(self.buckets_in(time_range), empty, tracked=tracked)


def view_of_export(export: Export, sketch: str) -> View:
    """Add up one sketch's totals in an export."""
    totals = export.totals[sketch]
    total = totals[0].shallow_copy() if len(totals) == 1 else add_totals(totals)
    assert total is not None
    for partition, state in total.partitions.items():
        if state.truncated:
            total.partitions[partition] = state.with_gap("truncated", state.offset)
    positions = {partition: state.offset for partition, state in total.partitions.items()}
    return View(total, positions, export.missing(sketch))


class LiveViews:
    """The source of a worker's views, for queries and metrics. Any thread may use it."""

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        engine: Engine,
        logs: Mapping[str, LogClient],
        cluster: ClusterMetadata,
    ) -> None:
        self._sketches = sketches
        self._engine = engine
        self._logs = logs
        self._cluster = cluster
        self._bucket_sums = {sketch: BucketSumCache() for sketch in sketches}

    def partitions(self, sketch: str) -> list[TopicPartition]:
        """Return the partitions of the sketch's topics, from cached metadata."""
        return self._cluster.partitions(self._sketches[sketch].topics)

    def live_positions(self, sketch: str) -> Positions:
        """Return how far this worker has counted in the partitions that it is counting."""
        return {
            owned.partition: owned.state.offset
            for owned in self._engine.owned()
            if owned.sketch == sketch and owned.counting and owned.position is not None
        }

    def positions(self, sketch: str, *, durable: bool) -> Positions:
        """Return the positions of a view opened now or, if `durable`, the positions in the log."""
        client = self._logs[sketch]
        with self._engine.lock:
            states = client.log.shard.partitions
            if durable:  # a position from before a gap says nothing of the offsets after it
                states = {
                    partition: state
                    for partition, state in client.durable.items()
                    if partition in states and state.resets == states[partition].resets
                }
            return self._valid_positions(states)

    @contextmanager
    def open(self, sketch: str) -> Iterator[View]:
        """Yield the sketch's view. Until the block ends, updates go to copies of its buckets."""
        with self._engine.lock:
            total = self._logs[sketch].log.shard.live().shallow_copy()
            positions = self._valid_positions(total.partitions)
            live = set(self.live_positions(sketch))
            for bucket in total.buckets.values():
                bucket.readers += 1
        try:
            partitions = self.partitions(sketch)
            missing = [partition for partition in partitions if partition not in positions]
            if len(positions) < len(total.partitions):
                # What remains of a topic that was created again with fewer partitions.
                for orphan in total.partitions.keys() - positions.keys() - set(partitions):
                    total.partitions[orphan] = total.partitions[orphan].with_gap("recreated", 0)
            yield View(total, positions, missing, live, self._bucket_sums[sketch])
        finally:
            with self._engine.lock:
                for bucket in total.buckets.values():
                    bucket.readers -= 1

    def _valid_positions(self, states: Mapping[TopicPartition, PartitionState]) -> Positions:
        """Leave out the offsets of an earlier topic or a truncated log, and those in doubt."""
        topic_ids = self._cluster.topic_ids
        positions = {
            partition: state.offset
            for partition, state in states.items()
            if not state.truncated and same_topic(state.topic_id, topic_ids.get(partition.topic))
        }
        for owned in self._engine.owned():
            if owned.suspended:
                positions.pop(owned.partition, None)
        return positions


class _Observation(NamedTuple):
    """A partition's end offset, and when the brokers were last seen to have it."""

    end_offset: int
    seen_at: float


class StalenessTracker:
    """The recent end offsets of each partition, which tell how far a commit may be behind.

    A commit of a quiet partition stays current long after it was made. So its age runs from the
    last time that the partition was seen to end at or before the commit's offset.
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

    def age_seconds(self, view: View, now: float) -> float:
        """Return the age of the view's stalest partition, or 0 if all of them are live."""
        oldest = now
        with self._lock:
            for partition, offset in view.positions.items():
                current_at = view.total.partitions[partition].taken_at_ms / 1000
                if current_at >= oldest or partition in view.live:
                    continue
                for end_offset, seen_at in reversed(self._observations[partition]):
                    if end_offset <= offset or seen_at <= current_at:
                        current_at = max(current_at, seen_at)
                        break
                oldest = min(oldest, current_at)
        return round(now - oldest, 3)
