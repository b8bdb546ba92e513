"""The engine owns this worker's shards and folds records into them.

It has no loop, no store and no Kafka client: whoever polls a consumer calls `install`, `fold`
and `release`. Other threads read shards only while they hold `lock`, under which a
shard's counters and offset always agree.
"""

import math
import threading
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sketch_core.shard import RANKS_PER_RESET, Shard

from ..logs import Throttle
from ..records.decode import Decoder
from ..records.runs import Partition, Run
from ..settings.model import SketchSettings


@dataclass(eq=False)
class Tenure:
    """A shard, and what this worker has done with it since it was assigned."""

    shard: Shard
    saved_rank: int | None  # of its newest durable snapshot
    saved_at: float = field(default_factory=time.monotonic)  # when the store last matched it
    rests_until: float = -math.inf  # no checkpoint on demand before then
    saving: threading.Lock = field(default_factory=threading.Lock)
    savable: bool = True  # False once it is lost, or a fold has failed part-way
    in_doubt: bool = False  # its offset may no longer mean anything in its partition
    records: int = 0
    tombstones: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @property
    def partition(self) -> Partition:
        return Partition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        return self.shard.rank != self.saved_rank

    @property
    def saved_offset(self) -> int | None:
        """None if nothing has been saved since the partition's offsets last went backwards."""
        if self.saved_rank is None:
            return None
        resets, offset = divmod(self.saved_rank, RANKS_PER_RESET)
        return offset if resets == self.shard.resets else None


class Engine:
    def __init__(self, sketches: Mapping[str, SketchSettings]) -> None:
        self.lock = threading.RLock()
        self._decoders = {name: Decoder(sketch) for name, sketch in sketches.items()}
        self._owned: dict[Partition, list[Tenure]] = {}
        self._throttle = Throttle(burst=5, period=10)

    def tenures(self) -> list[Tenure]:
        with self.lock:
            return [tenure for tenures in self._owned.values() for tenure in tenures]

    def install(self, partition: Partition, tenures: list[Tenure]) -> None:
        """Count the partition into these shards, in place of any that it had."""
        with self.lock:
            self._owned[partition] = tenures

    def release(self, partitions: Iterable[Partition]) -> list[Tenure]:
        """Stop counting these partitions, whether owned or not. Return what was held."""
        with self.lock:
            return [t for partition in partitions for t in self._owned.pop(partition, [])]

    def discard(self, partitions: Iterable[Partition]) -> None:
        """Release them, and see that not even a round of checkpoints under way saves them."""
        with self.lock:
            for tenure in self.release(partitions):
                tenure.savable = False

    def fold(self, run: Run) -> None:
        """Count the run's records, except those of other workers and those already counted."""
        with self.lock:
            try:
                for tenure in self._owned.get(run.partition, ()):
                    counted = bisect_left(run.offsets, tenure.shard.offset or 0)
                    if counted < len(run.offsets):
                        self._fold(tenure, run.after(counted) if counted else run)
            except BaseException:
                self.discard([run.partition])  # counters and offset may now disagree
                raise

    def advance(self, partition: Partition, offset: int) -> None:
        """Note that no record is left below `offset`: the rest were markers or were deleted."""
        with self.lock:
            for tenure in self._owned.get(partition, ()):
                tenure.shard.offset = max(tenure.shard.offset or 0, offset)

    def _fold(self, tenure: Tenure, run: Run) -> None:
        shard = tenure.shard
        decoded = self._decoders[shard.id.sketch].decode(run, shard.summaries.room)
        shard.summaries.add(decoded.codes, decoded.deltas, decoded.texts)
        shard.offset = run.offsets[-1] + 1
        tenure.records += len(run.offsets)
        shard.tombstones += decoded.tombstones
        tenure.tombstones += decoded.tombstones
        for index, (reason, message) in sorted(decoded.faults.items()):
            shard.rejected[reason] += 1
            tenure.rejected[reason] += 1
            self._throttle.warn(
                (shard.id.sketch, reason),
                "%s: skipped the record at offset %d (%s): %s",
                *(shard.id, run.offsets[index], reason, message),
            )
