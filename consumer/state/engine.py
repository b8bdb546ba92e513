"""The engine owns this worker's shards and folds records into them.

It has no loop, no store and no Kafka client: whoever polls a consumer calls `install`, `fold`
and `release`. Other threads read shards only while they hold `lock`, under which a
shard's counters and offset always agree.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from sketch_core.shard import RANKS_PER_RESET, Shard
from sketch_core.stored_windows import Holding

from ..errors import KsketchError
from ..records.decode import Decoded, Decoder
from ..records.runs import Partition, Run
from ..settings.model import SketchSettings
from .drafts import Draft
from .rejects import DeadLetters, Rejects


@dataclass(eq=False)
class Tenure:
    """A shard, and what this worker has done with it since it was assigned."""

    shard: Shard
    saved_rank: int | None  # of its newest durable snapshot
    saved_holding: Holding | None = None  # of that same snapshot
    passed_over: frozenset[int] = frozenset()  # the higher ranks that its restore found damaged
    draft: Draft | None = None  # a checkpoint that has failed part-way
    saved_at: float = field(default_factory=time.monotonic)  # when the store last matched it
    rests_until: float = -math.inf  # no checkpoint on demand before then
    saving: threading.Lock = field(default_factory=threading.Lock)
    savable: bool = True  # False once it is lost, or a fold has failed part-way
    in_doubt: bool = False  # its offset may no longer mean anything in its partition
    records: int = 0
    tombstones: int = 0
    filtered: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @property
    def partition(self) -> Partition:
        return Partition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        return self.shard.rank != self.saved_rank

    def forget_saves(self) -> None:
        self.saved_rank = self.draft = None

    @property
    def saved_offset(self) -> int | None:
        """None if nothing has been saved since the partition's offsets last went backwards."""
        if self.saved_rank is None:
            return None
        resets, offset = divmod(self.saved_rank, RANKS_PER_RESET)
        return offset if resets == self.shard.resets else None


class _Step(NamedTuple):
    """What one run does to one shard."""

    tenure: Tenure
    run: Run
    decoded: Decoded
    offset: int  # the shard's, afterwards
    refusal: KsketchError | None  # under `fail`, for the bad record at that offset

    def take(self) -> None:
        tenure, shard, decoded = self.tenure, self.tenure.shard, self.decoded
        shard.add(decoded.codes, decoded.deltas, decoded.texts, decoded.times)
        shard.offset = self.offset
        shard.tombstones += decoded.tombstones
        tenure.records += len(self.run.offsets)
        tenure.tombstones += decoded.tombstones
        tenure.filtered += decoded.filtered
        for reason, _ in decoded.faults.values():
            shard.rejected[reason] += 1
            tenure.rejected[reason] += 1


class Engine:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        schema_registry: Mapping[str, str] = MappingProxyType({}),
        dead_letters: DeadLetters | None = None,
    ) -> None:
        self.lock = threading.RLock()
        self._decoders = {name: Decoder(each, schema_registry) for name, each in sketches.items()}
        self._owned: dict[Partition, list[Tenure]] = {}
        self._rejects = Rejects(sketches, dead_letters)

    def close(self) -> None:
        for decoder in self._decoders.values():
            decoder.close()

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

    def doubt(self, partition: Partition) -> list[Tenure]:
        """Its shards, which will take no more records. From now on any thread may copy them."""
        with self.lock:
            held = list(self._owned.get(partition, ()))
            for tenure in held:
                tenure.in_doubt = True
                if tenure.shard.ring is not None:
                    tenure.shard.ring = tenure.shard.ring.copy()
            return held

    def fold(self, run: Run) -> None:
        """Count the run's records, except those of other workers and those already counted.

        After a NotYetError or a BorrowedError, no shard has changed.
        """
        steps, letters = [], []
        for tenure in self._owned.get(run.partition, ()):
            if (uncounted := run.since(tenure.shard.offset or 0)).offsets:
                steps.append(step := self._prepare(tenure, uncounted))
                sketch = tenure.shard.id.sketch
                letters += self._rejects.letters(sketch, step.run, step.decoded.faults)
        self._rejects.keep(letters)  # only now, or a sketch that waits would have them repeated
        with self.lock:
            try:
                for step in steps:
                    step.take()
            except BaseException:
                self.discard([run.partition])  # counters and offset may now disagree
                raise
        for step in steps:
            self._report(step)
            if step.refusal is not None:
                raise step.refusal

    def advance(self, partition: Partition, offset: int) -> None:
        """Note that no record is left below `offset`: the rest were markers or were deleted."""
        with self.lock:
            for tenure in self._owned.get(partition, ()):
                tenure.shard.offset = max(tenure.shard.offset or 0, offset)

    def _prepare(self, tenure: Tenure, run: Run) -> _Step:
        """Decode, with the shard unchanged and the lock free."""
        shard, decoder = tenure.shard, self._decoders[tenure.shard.id.sketch]
        decoded, offset, refusal = decoder.decode(run, shard.summaries.room), None, None
        if decoded.faults and decoder.settings.on_bad_record == "fail":
            bad = min(decoded.faults)
            first = bad == 0 and not self._has_counted(shard.id.sketch)
            refusal = self._rejects.refusal(
                shard.id, run.part(bad), decoded.faults[bad], first=first
            )
            offset, run = run.offsets[bad], run.part(0, bad)
            decoded = decoder.decode(run, shard.summaries.room)
            if decoded.faults:
                raise KsketchError(f"{shard.id}: its function gives one record two results")
        offset = run.offsets[-1] + 1 if offset is None else offset
        return _Step(tenure, run, decoded, offset, refusal)

    def _report(self, step: _Step) -> None:
        shard_id, decoded = step.tenure.shard.id, step.decoded
        if decoded.faults or decoded.filtered:
            first = not self._has_counted(shard_id.sketch)
            if decoded.faults:
                self._rejects.report(shard_id, step.run, decoded.faults, first=first)
            elif first:
                self._rejects.note_filtered(shard_id.sketch, step.tenure.filtered)

    def _has_counted(self, sketch: str) -> bool:
        shards = (tenure.shard for tenure in self.tenures())
        return any(shard.summaries.points.updates for shard in shards if shard.id.sketch == sketch)
