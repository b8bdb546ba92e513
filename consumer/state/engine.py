"""The engine owns this worker's shards and folds records into them.

It has no loop, no store and no Kafka client: whoever polls a consumer calls `install`, `fold`,
`settle` and `release`. Other threads read shards only while they hold `lock`, under which a
shard's counters and offset always agree.
"""

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import NamedTuple

from sketch_core.batches import MOST_UPDATES

from ..errors import KsketchError
from ..records.decode import Decoded, Decoder
from ..records.runs import Messages, Partition, Run
from ..records.tray import MOST_VOLUME, Tray, rules_for
from ..settings.model import SketchSettings
from .pending import Pending
from .rejects import DeadLetters, Rejects
from .tenure import Tenure


class _Step(NamedTuple):
    """What one run does to one shard."""

    pending: Pending
    run: Run
    decoded: Decoded
    offset: int  # the shard's, afterwards
    refusal: KsketchError | None  # under `fail`, for the bad record at that offset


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
        self._folding: Partition | None = None
        self._pending: list[Pending] = []  # for each of that partition's shards
        self._rules = {name: rules_for(each) for name, each in sketches.items()}
        self._tray = Tray()  # the latest of what is pending
        self._rejects = Rejects(sketches, dead_letters)

    def close(self) -> None:
        for decoder in self._decoders.values():
            decoder.close()

    def tenures(self) -> list[Tenure]:
        with self.lock:
            return [tenure for tenures in self._owned.values() for tenure in tenures]

    def install(self, partition: Partition, tenures: list[Tenure]) -> None:
        """Count the partition into these shards, in place of any that it had."""
        self.settle()
        with self.lock:
            self._owned[partition] = tenures

    def release(self, partitions: Iterable[Partition]) -> list[Tenure]:
        """Stop counting these partitions, whether owned or not. Return what was held."""
        self.settle()
        with self.lock:
            return [t for partition in partitions for t in self._owned.pop(partition, [])]

    def discard(self, partitions: Iterable[Partition]) -> None:
        """Release them, and see that not even a round of checkpoints under way saves them."""
        with self.lock:
            for tenure in self.release(partitions):
                tenure.savable = False

    def doubt(self, partition: Partition) -> list[Tenure]:
        """Its shards, which will take no more records. From now on any thread may copy them."""
        self.settle()
        with self.lock:
            held = list(self._owned.get(partition, ()))
            for tenure in held:
                tenure.in_doubt = True
                if tenure.shard.ring is not None:
                    tenure.shard.ring = tenure.shard.ring.copy()
            return held

    def fold(self, run: Run) -> None:
        """Count the run's records, except those of other workers and those already counted.

        They may wait for more of their partition, until `settle`.
        After a NotYetError or a BorrowedError, none of the run has been counted.
        """
        self._turn_to(run.partition)
        self._empty_tray()
        steps, letters = [], []
        for pending in self._pending:
            if (uncounted := run.since(pending.offset)).offsets:
                steps.append(step := self._prepare(pending, uncounted))
                sketch = pending.tenure.shard.id.sketch
                letters += self._rejects.letters(sketch, step.run, step.decoded.faults)
        self._rejects.keep(letters)  # only now, or a sketch that waits would have them repeated
        due = False
        for pending, taken, decoded, offset, refusal in steps:
            pending.add(decoded, len(taken.offsets), offset)
            due |= pending.batches.full or refusal is not None
        if due:
            self.settle()
        for step in steps:
            self._report(step)
            if step.refusal is not None:
                raise step.refusal

    def fold_plain(self, partition: Partition, messages: Messages, offset: int) -> int:
        """As `fold`, for as many of the first messages as can go the short way. Return how many.

        The first is of this partition, and none below `offset` is to be counted.
        """
        self._turn_to(partition)
        if len(self._pending) != 1:
            return 0
        (pending,) = self._pending
        rules = self._rules[pending.tenure.shard.id.sketch]
        if rules is None or min(pending.room) < MOST_VOLUME:
            return 0
        if taken := self._tray.fill(messages, max(offset, pending.offset), rules):
            pending.offset = (messages[taken - 1].offset() or 0) + 1
            if pending.batches.updates + self._tray.held >= MOST_UPDATES:
                self.settle()
        return taken

    def settle(self) -> None:
        """Bring the shards up to the last record that was folded."""
        if self._folding is not None:
            self._empty_tray()
            with self.lock, self._all_or_discard():
                for pending in self._pending:
                    pending.take()
            self._folding, self._pending = None, []

    def advance(self, partition: Partition, offset: int) -> None:
        """Note that no record is left below `offset`: the rest were markers or were deleted."""
        self.settle()
        with self.lock:
            for tenure in self._owned.get(partition, ()):
                tenure.shard.offset = max(tenure.shard.offset or 0, offset)

    def _turn_to(self, partition: Partition) -> None:
        if partition != self._folding:
            self.settle()
            self._folding = partition
            self._pending = list(map(Pending, self._owned.get(partition, ())))

    def _empty_tray(self) -> None:
        if records := self._tray.held:
            (pending,) = self._pending
            rules = self._rules[pending.tenure.shard.id.sketch]
            assert rules is not None
            with self._all_or_discard():
                pending.add(self._tray.empty(rules), records, pending.offset)

    @contextmanager
    def _all_or_discard(self) -> Iterator[None]:
        """After a failure part-way, counters and offset may disagree."""
        try:
            yield
        except BaseException:
            assert self._folding is not None
            partition, self._folding, self._pending, self._tray.held = self._folding, None, [], 0
            self.discard([partition])
            raise

    def _prepare(self, pending: Pending, run: Run) -> _Step:
        """Decode, with the shard unchanged and the lock free."""
        shard = pending.tenure.shard
        decoder = self._decoders[shard.id.sketch]
        decoded, offset, refusal = decoder.decode(run, pending.room), None, None
        if decoded.faults and decoder.settings.on_bad_record == "fail":
            bad = min(decoded.faults)
            first = bad == 0 and not self._has_counted(shard.id.sketch)
            refusal = self._rejects.refusal(
                shard.id, run.part(bad), decoded.faults[bad], first=first
            )
            offset, run = run.offsets[bad], run.part(0, bad)
            decoded = decoder.decode(run, pending.room)
            if decoded.faults:
                raise KsketchError(f"{shard.id}: its function gives one record two results")
        offset = run.offsets[-1] + 1 if offset is None else offset
        return _Step(pending, run, decoded, offset, refusal)

    def _report(self, step: _Step) -> None:
        tenure, decoded = step.pending.tenure, step.decoded
        if decoded.faults or decoded.filtered:
            shard_id = tenure.shard.id
            first = not self._has_counted(shard_id.sketch)
            if decoded.faults:
                self._rejects.report(shard_id, step.run, decoded.faults, first=first)
            elif first:
                self.settle()
                self._rejects.note_filtered(shard_id.sketch, tenure.filtered)

    def _has_counted(self, sketch: str) -> bool:
        if any(p.batches.updates for p in self._pending if p.tenure.shard.id.sketch == sketch):
            return True
        shards = (tenure.shard for tenure in self.tenures())
        return any(shard.summaries.points.updates for shard in shards if shard.id.sketch == sketch)
