"""The engine owns this worker's shards and folds records into them.

It has no loop, no store and no Kafka client: whoever polls a consumer calls `install`, `fold`,
`settle` and `release`. Other threads read shards only while they hold `lock`, under which a
shard's counters and offset always agree.

Records that have been decoded for a shard, and are not in it yet.

The shard's offset moves only with its counters, so nothing that reads a shard needs to know.
"""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import NamedTuple

from sketch_core.worker_api import MAX_BUFFERED_UPDATES, UpdateBuffer

from ..decoding.decoder import DecodedBatch, Decoder
from ..decoding.fast_path import MAX_FAST_PATH_VOLUME, FastPathBuffer, fast_path_config
from ..decoding.record_batch import Messages, RecordBatch
from ..errors import KsketchError
from ..kafka_types import TopicPartition
from ..settings.model import SketchSettings
from .bad_records import BadRecordHandler, DeadLetterWriter
from .owned_shard import OwnedShard


class PendingUpdates:
    def __init__(self, owned_shard: OwnedShard) -> None:
        self.owned_shard, self.buffer = owned_shard, UpdateBuffer()
        # What the shard's will be, afterwards.
        self.offset, self.headroom = (
            owned_shard.shard.offset or 0,
            owned_shard.shard.sketch_pair.headroom,
        )
        self._records = self._tombstones = self._filtered = 0
        self._rejected = Counter[str]()

    def add(self, decoded: DecodedBatch, records: int, offset: int) -> None:
        self.buffer.add(decoded.key_hashes, decoded.deltas, decoded.raw_keys, decoded.times)
        self.offset = offset
        self.headroom = self.headroom[0] - decoded.sums[0], self.headroom[1] - decoded.sums[1]
        self._records += records
        self._tombstones += decoded.tombstones
        self._filtered += decoded.filtered
        for skip_reason in decoded.bad_records.values():
            self._rejected[skip_reason.reason] += 1

    def apply(self) -> None:
        """Once, under the engine's lock."""
        if not self.buffer:
            return
        owned_shard, shard = self.owned_shard, self.owned_shard.shard
        shard.add(*self.buffer.concatenate())
        shard.offset = self.offset
        shard.tombstones += self._tombstones
        owned_shard.records += self._records
        owned_shard.tombstones += self._tombstones
        owned_shard.filtered += self._filtered
        if self._rejected:
            shard.rejected.update(self._rejected)
            owned_shard.rejected.update(self._rejected)


class _Step(NamedTuple):
    """What one run does to one shard."""

    pending: PendingUpdates
    batch: RecordBatch
    decoded: DecodedBatch
    offset: int  # the shard's, afterwards
    refusal: KsketchError | None  # under `fail`, for the bad record at that offset


class Engine:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        schema_registry: Mapping[str, str] = MappingProxyType({}),
        dead_letters: DeadLetterWriter | None = None,
    ) -> None:
        self.lock = threading.RLock()
        self._decoders = {name: Decoder(each, schema_registry) for name, each in sketches.items()}
        self._owned: dict[TopicPartition, list[OwnedShard]] = {}
        self._current_partition: TopicPartition | None = None
        self._pending: list[PendingUpdates] = []  # for each of that partition's shards
        self._fast_path_configs = {name: fast_path_config(each) for name, each in sketches.items()}
        self._fast_path = FastPathBuffer()  # the latest of what is pending
        self._bad_records = BadRecordHandler(sketches, dead_letters)

    def close(self) -> None:
        for decoder in self._decoders.values():
            decoder.close()

    def owned_shards(self) -> list[OwnedShard]:
        with self.lock:
            return [
                owned_shard for owned_shards in self._owned.values() for owned_shard in owned_shards
            ]

    def install(self, partition: TopicPartition, owned_shards: list[OwnedShard]) -> None:
        """Count the partition into these shards, in place of any that it had."""
        self.flush()
        with self.lock:
            self._owned[partition] = owned_shards

    def release(self, partitions: Iterable[TopicPartition]) -> list[OwnedShard]:
        """Stop counting these partitions, whether owned or not. Return what was held."""
        self.flush()
        with self.lock:
            return [t for partition in partitions for t in self._owned.pop(partition, [])]

    def discard(self, partitions: Iterable[TopicPartition]) -> None:
        """Release them, and see that not even a round of checkpoints under way saves them."""
        with self.lock:
            for owned_shard in self.release(partitions):
                owned_shard.savable = False

    def suspend(self, partition: TopicPartition) -> list[OwnedShard]:
        """Its shards, which will take no more records. From now on any thread may copy them."""
        self.flush()
        with self.lock:
            held = list(self._owned.get(partition, ()))
            for owned_shard in held:
                owned_shard.suspended = True
                if owned_shard.shard.windows is not None:
                    owned_shard.shard.windows = owned_shard.shard.windows.copy()
            return held

    def process(self, batch: RecordBatch) -> None:
        """Count the run's records, except those of other workers and those already counted.

        They may wait for more of their partition, until `settle`.
        After a RetriableError or a BorrowedError, none of the run has been counted.
        """
        self._switch_partition(batch.partition)
        self._drain_fast_path()
        steps, letters = [], []
        for pending in self._pending:
            if (uncounted := batch.from_offset(pending.offset)).offsets:
                steps.append(step := self._prepare(pending, uncounted))
                sketch = pending.owned_shard.shard.id.sketch
                letters += self._bad_records.dead_letters_for(
                    sketch, step.batch, step.decoded.bad_records
                )
        self._bad_records.write_dead_letters(
            letters
        )  # only now, or a sketch that waits would have them repeated
        due = False
        for pending, taken, decoded, offset, refusal in steps:
            pending.add(decoded, len(taken.offsets), offset)
            due |= pending.buffer.full or refusal is not None
        if due:
            self.flush()
        for step in steps:
            self._report(step)
            if step.refusal is not None:
                raise step.refusal

    def process_fast(self, partition: TopicPartition, messages: Messages, offset: int) -> int:
        """As `fold`, for as many of the first messages as can go the short way. Return how many.

        The first is of this partition, and none below `offset` is to be counted.
        """
        self._switch_partition(partition)
        if len(self._pending) != 1:
            return 0
        (pending,) = self._pending
        rules = self._fast_path_configs[pending.owned_shard.shard.id.sketch]
        if rules is None or min(pending.headroom) < MAX_FAST_PATH_VOLUME:
            return 0
        if taken := self._fast_path.fill(messages, max(offset, pending.offset), rules):
            pending.offset = (messages[taken - 1].offset() or 0) + 1
            if pending.buffer.updates + self._fast_path.record_count >= MAX_BUFFERED_UPDATES:
                self.flush()
        return taken

    def flush(self) -> None:
        """Bring the shards up to the last record that was folded."""
        if self._current_partition is not None:
            self._drain_fast_path()
            with self.lock, self._all_or_discard():
                for pending in self._pending:
                    pending.apply()
            self._current_partition, self._pending = None, []

    def advance(self, partition: TopicPartition, offset: int) -> None:
        """Note that no record is left below `offset`: the rest were markers or were deleted."""
        self.flush()
        with self.lock:
            for owned_shard in self._owned.get(partition, ()):
                owned_shard.shard.offset = max(owned_shard.shard.offset or 0, offset)

    def _switch_partition(self, partition: TopicPartition) -> None:
        if partition != self._current_partition:
            self.flush()
            self._current_partition = partition
            self._pending = list(map(PendingUpdates, self._owned.get(partition, ())))

    def _drain_fast_path(self) -> None:
        if records := self._fast_path.record_count:
            (pending,) = self._pending
            rules = self._fast_path_configs[pending.owned_shard.shard.id.sketch]
            assert rules is not None
            with self._all_or_discard():
                pending.add(self._fast_path.drain(rules), records, pending.offset)

    @contextmanager
    def _all_or_discard(self) -> Iterator[None]:
        """After a failure part-way, counters and offset may disagree."""
        try:
            yield
        except BaseException:
            assert self._current_partition is not None
            partition, self._current_partition, self._pending, self._fast_path.record_count = (
                self._current_partition,
                None,
                [],
                0,
            )
            self.discard([partition])
            raise

    def _prepare(self, pending: PendingUpdates, batch: RecordBatch) -> _Step:
        """Decode, with the shard unchanged and the lock free."""
        shard = pending.owned_shard.shard
        decoder = self._decoders[shard.id.sketch]
        decoded, offset, refusal = decoder.decode(batch, pending.headroom), None, None
        if decoded.bad_records and decoder.settings.on_bad_record == "fail":
            bad = min(decoded.bad_records)
            first = bad == 0 and not self._has_counted(shard.id.sketch)
            refusal = self._bad_records.stop_error(
                shard.id, batch.slice(bad), decoded.bad_records[bad], first=first
            )
            offset, batch = batch.offsets[bad], batch.slice(0, bad)
            decoded = decoder.decode(batch, pending.headroom)
            if decoded.bad_records:
                raise KsketchError(f"{shard.id}: its function gives one record two results")
        offset = batch.offsets[-1] + 1 if offset is None else offset
        return _Step(pending, batch, decoded, offset, refusal)

    def _report(self, step: _Step) -> None:
        owned_shard, decoded = step.pending.owned_shard, step.decoded
        if decoded.bad_records or decoded.filtered:
            shard_id = owned_shard.shard.id
            first = not self._has_counted(shard_id.sketch)
            if decoded.bad_records:
                self._bad_records.report(shard_id, step.batch, decoded.bad_records, first=first)
            elif first:
                self.flush()
                self._bad_records.note_filtered(shard_id.sketch, owned_shard.filtered)

    def _has_counted(self, sketch: str) -> bool:
        if any(p.buffer.updates for p in self._pending if p.owned_shard.shard.id.sketch == sketch):
            return True
        shards = (owned_shard.shard for owned_shard in self.owned_shards())
        return any(
            shard.sketch_pair.points.updates for shard in shards if shard.id.sketch == sketch
        )
