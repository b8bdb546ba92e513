"""The merged view: one sketch's shards added together, with what they do and do not cover."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sketch_core.shard import Cause, Gap, Shard
from sketch_core.summaries import Summaries

from ..records.runs import Partition
from .source import Positions


@dataclass
class View:
    sketch: str
    summaries: Summaries
    positions: Positions = field(default_factory=dict)
    missing: list[Partition] = field(default_factory=list)
    gaps: dict[Partition, Mapping[Cause, Gap]] = field(default_factory=dict)
    rejected: int = 0
    tombstones: int = 0
    taken_at: dict[Partition, float] = field(default_factory=dict)  # of the shards not live here

    @property
    def topics(self) -> set[str]:
        return {partition.topic for partition in [*self.positions, *self.missing]}

    def add(self, shard: Shard, *, live: bool) -> None:
        self.summaries.merge(shard.summaries)
        partition = Partition(shard.id.topic, shard.id.partition)
        self.positions[partition] = shard.offset or 0
        self.rejected += shard.rejected.total()
        self.tombstones += shard.tombstones
        if shard.gaps:
            self.gaps[partition] = shard.gaps
        if not live:
            self.taken_at[partition] = shard.taken_at_ms / 1000
