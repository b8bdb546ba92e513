"""The engine owns this worker's shards and folds records into them.

It has no loop and no Kafka client: whoever polls a consumer calls `assign`, `fold`
and `release`. Other threads read shards only while they hold `lock`, under which a
shard's counters and offset always agree.
"""

import threading
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sketch_core.shard import Shard, ShardId

from ..logs import Throttle, log
from ..records.decode import Decoder
from ..records.runs import Partition, Run
from ..settings.model import SketchSettings
from .restore import Restorer


@dataclass
class Tenure:
    """A shard, and what this worker has done with it since it was assigned."""

    shard: Shard
    saved_offset: int | None  # of its newest durable snapshot
    saved_at: float = field(default_factory=time.monotonic)  # when the store last matched it
    sound: bool = True  # False once a fold has failed part-way
    records: int = 0
    tombstones: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @property
    def partition(self) -> Partition:
        return Partition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        return self.shard.offset != self.saved_offset


class Engine:
    def __init__(self, sketches: Mapping[str, SketchSettings], restorer: Restorer) -> None:
        self.lock = threading.RLock()
        self._sketches = sketches
        self._restorer = restorer
        self._decoders = {name: Decoder(sketch) for name, sketch in sketches.items()}
        self._owned: dict[Partition, list[Tenure]] = {}
        self._released: dict[ShardId, Tenure] = {}
        self._throttle = Throttle(burst=5, period=10)

    def tenures(self) -> list[Tenure]:
        with self.lock:
            return [tenure for tenures in self._owned.values() for tenure in tenures]

    def assign(self, partition: Partition) -> dict[str, int | None]:
        """Restore the partition's shards. Return each sketch's offset; None is the start."""
        tenures = [
            self._restore(ShardId(name, *partition))
            for name, sketch in self._sketches.items()
            if partition.topic in sketch.topics
        ]
        with self.lock:
            self._owned[partition] = tenures
        return {tenure.shard.id.sketch: tenure.shard.offset for tenure in tenures}

    def release(self, partitions: Iterable[Partition]) -> list[Tenure]:
        """Stop counting these partitions, whether owned or not. Return what was held."""
        with self.lock:
            tenures = [t for partition in partitions for t in self._owned.pop(partition, [])]
        self._released.update((tenure.shard.id, tenure) for tenure in tenures)
        return tenures

    def end_batch(self) -> None:
        """Forget released shards. Call it after each batch of records, even an empty one.

        A partition can be lost and regained while a batch is being gathered. The batch then
        starts where the released shard stopped, which may be ahead of any snapshot.
        """
        self._released.clear()

    def fold(self, run: Run) -> None:
        """Count the run's records, except those of other workers and those already counted."""
        with self.lock:
            try:
                for tenure in self._owned.get(run.partition, ()):
                    counted = bisect_left(run.offsets, tenure.shard.offset or 0)
                    if counted < len(run.offsets):
                        self._fold(tenure, run.after(counted) if counted else run)
            except BaseException:
                # Counters and offset may now disagree, and must never reach a snapshot.
                for tenure in self._owned.pop(run.partition):
                    tenure.sound = False
                raise

    def advance(self, partition: Partition, offset: int) -> None:
        """Note that no record is left below `offset`: the rest were markers or were deleted."""
        with self.lock:
            for tenure in self._owned.get(partition, ()):
                tenure.shard.offset = max(tenure.shard.offset or 0, offset)

    def _restore(self, shard_id: ShardId) -> Tenure:
        held = self._released.get(shard_id)
        shard = self._restorer.latest(shard_id, held.shard if held else None)
        if held is not None and shard is held.shard:
            return held
        if shard is None:
            log.info("%s: no snapshot; counting from the start", shard_id)
            return Tenure(self._restorer.empty(shard_id), None)
        log.info("%s: restored at offset %d", shard_id, shard.offset)
        return Tenure(shard, shard.offset)

    def _fold(self, tenure: Tenure, run: Run) -> None:
        shard = tenure.shard
        decoded = self._decoders[shard.id.sketch].decode(run, shard.summaries.room)
        shard.summaries.add(decoded.codes, decoded.deltas)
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
