"""A partition that this worker counts for one sketch, and where it counts on from."""

import time
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from sketch_core.worker_api import (
    PartitionState,
    Position,
    Shard,
    SketchPartition,
    TopicPartition,
    position_of,
)

from ..store.log_client import LogClient


@dataclass
class RecordCounts:
    """What a worker has read of a partition since it was assigned, for the metrics."""

    records: int = 0
    tombstones: int = 0
    filtered: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # by reason


@dataclass(eq=False)
class OwnedPartition:
    """One sketch's place in one partition. Its updates go to that sketch's shard."""

    sketch: str
    partition: TopicPartition
    log: LogClient
    state: PartitionState  # the next record continues from this
    # What the shard must still have for that to be right. None until the partition is first read.
    position: Position | None

    counting: bool = True  # once False, the partition needs another restore
    suspended: bool = False  # True while a restore checks that its offset is still valid
    counts: RecordCounts = field(default_factory=RecordCounts)
    restored_at: float = field(default_factory=time.monotonic)

    @cached_property
    def name(self) -> SketchPartition:
        return SketchPartition(self.sketch, *self.partition)

    @property
    def shard(self) -> Shard:
        return self.log.log.shard

    @property
    def is_current(self) -> bool:
        """False if the shard has been discarded, or another worker has committed the partition."""
        return self.position == position_of(self.shard.partitions.get(self.partition))

    @property
    def unsaved(self) -> bool:
        """Whether the shard has something of this partition that is not yet durable."""
        return self.partition in self.shard.starts or self.partition in self.shard.in_flight

    @property
    def saved_offset(self) -> int | None:
        """The durable offset. None if nothing has been saved since the partition's last reset."""
        durable = self.log.durable.get(self.partition)
        return durable.offset if durable and durable.resets == self.state.resets else None
