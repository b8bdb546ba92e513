"""The merged view: one sketch's shards added together, with what they do and do not cover."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from sketch_core.shard import Gap, GapCause, Shard
from sketch_core.spans import BucketSumCache, TimeCoverage, TimeRange
from sketch_core.summaries import SketchPair
from sketch_core.windows import Bucket, WindowSpec

from ..records.runs import TopicPartition
from .source import Positions


@dataclass
class MergedView:
    sketch: str
    sketch_pair: SketchPair
    window_spec: WindowSpec | None = None
    # Of every shard, by number. None unless they were asked for: a view would keep them in memory.
    buckets: list[tuple[int, Bucket]] | None = None
    bucket_sums: BucketSumCache = field(default_factory=BucketSumCache)
    time_coverage: list[TimeCoverage] = field(default_factory=list)
    positions: Positions = field(default_factory=dict)
    topic_ids: dict[str, str] = field(default_factory=dict)
    missing: list[TopicPartition] = field(default_factory=list)
    gaps: dict[TopicPartition, Mapping[GapCause, Gap]] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    tombstones: int = 0
    taken_at: dict[TopicPartition, float] = field(
        default_factory=dict
    )  # of the shards not live here

    @property
    def topics(self) -> set[str]:
        return {partition.topic for partition in [*self.positions, *self.missing]}

    def add(self, shard: Shard, *, live: bool) -> None:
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
            self.time_coverage.append(TimeCoverage(None, (TimeRange(0, shard.counted_until),)))
        else:
            self.time_coverage.append(TimeCoverage.of(shard.windows))
            if self.buckets is not None:
                self.buckets += shard.windows.copy().buckets.items()

    def during(self, span: TimeRange, *, tracked: bool) -> SketchPair:
        """The sum of the buckets that begin in it. Unless `tracked`, only of their counters."""
        assert self.window_spec is not None
        assert self.buckets is not None
        length = self.window_spec.length_ms
        inside = [each for each in self.buckets if span.since <= each[0] * length < span.until]
        # With no bucket to vouch for it, a width from a file is not one to allocate.
        vouched = self.buckets or self.window_spec.width <= self.sketch_pair.points.width
        empty = (
            self.window_spec.empty_bucket(self.sketch_pair)
            if vouched
            else self.sketch_pair.empty_copy()
        )
        return self.bucket_sums.add_up(inside, empty, tracked=tracked)
