"""Counts records into the shards that this worker owns.

The engine has no loop, no store and no Kafka client. The poll thread drives it:

  - `install` gives it a partition's restored shards, and `release` takes them back.
  - `process` (the general path) and `process_fast` (the fast path) decode records and buffer
    their updates. Only one partition has buffered updates at a time.
  - `flush` applies the buffered updates to the shards.

A shard is changed only under `lock`, and its offset moves together with its counters. Another
thread takes the lock to read the counters, so it never needs to know about the buffers. It may read
the offset alone without the lock.

A shard whose update fails part-way is discarded, and is never saved.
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
    """The updates that have been decoded for one shard, but not yet applied to it."""

    def __init__(self, owned_shard: OwnedShard) -> None:
        self.owned_shard = owned_shard
        self.buffer = UpdateBuffer()
        # The offset and the headroom that the shard will have after `apply`.
        self.offset = owned_shard.shard.offset or 0
        self.headroom = owned_shard.shard.sketch_pair.headroom
        self._records = 0
        self._tombstones = 0
        self._filtered = 0
        self._rejected = Counter[str]()

    def add(self, decoded: DecodedBatch, record_count: int, next_offset: int) -> None:
        """Buffer the updates of `record_count` records, which end just before `next_offset`."""
        self.buffer.add(decoded.key_hashes, decoded.deltas, decoded.raw_keys, decoded.times)
        self.offset = next_offset
        positive_headroom, negative_headroom = self.headroom
        positive_sum, negative_sum = decoded.sums
        self.headroom = (positive_headroom - positive_sum, negative_headroom - negative_sum)
        self._records += record_count
        self._tombstones += decoded.tombstones
        self._filtered += decoded.filtered
        for skip_reason in decoded.bad_records.values():
            self._rejected[skip_reason.reason] += 1

    def apply(self) -> None:
        """Apply the updates and the offset to the shard. Call once, holding the engine's lock."""
        if not self.buffer:
            return
        owned_shard = self.owned_shard
        shard = owned_shard.shard
        shard.add(*self.buffer.concatenate())
        shard.offset = self.offset
        shard.tombstones += self._tombstones
        owned_shard.records += self._records
        owned_shard.tombstones += self._tombstones
        owned_shard.filtered += self._filtered
        if self._rejected:
            shard.rejected.update(self._rejected)
            owned_shard.rejected.update(self._rejected)


class _ShardBatch(NamedTuple):
    """A batch of records that has been decoded for one shard, but not yet buffered."""

    pending: PendingUpdates
    batch: RecordBatch
    decoded: DecodedBatch
    next_offset: int  # the shard's offset after this batch
    # With --on-bad-record fail: the error for the bad record at `next_offset`.
    stop_error: KsketchError | None


class Engine:
    """This worker's shards, with the decoders and buffers that count records into them."""

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        schema_registry: Mapping[str, str] = MappingProxyType({}),
        dead_letters: DeadLetterWriter | None = None,
    ) -> None:
        self.lock = threading.RLock()
        self._decoders = {
            name: Decoder(settings, schema_registry) for name, settings in sketches.items()
        }
        self._owned: dict[TopicPartition, list[OwnedShard]] = {}
        self._current_partition: TopicPartition | None = None  # the one with buffered updates
        self._pending: list[PendingUpdates] = []  # one for each shard of the current partition
        self._fast_path_configs = {
            name: fast_path_config(settings) for name, settings in sketches.items()
        }
        self._fast_path = FastPathBuffer()  # its records come after those in `_pending`
        self._bad_records = BadRecordHandler(sketches, dead_letters)

    def close(self) -> None:
        for decoder in self._decoders.values():
            decoder.close()

    def owned_shards(self) -> list[OwnedShard]:
        """Return the shards of every installed partition. Any thread may call this."""
        with self.lock:
            return [
                owned_shard for owned_shards in self._owned.values() for owned_shard in owned_shards
            ]

    def install(self, partition: TopicPartition, owned_shards: list[OwnedShard]) -> None:
        """Start counting the partition into these shards, which replace any that it had."""
        self.flush()
        with self.lock:
            self._owned[partition] = owned_shards

    def release(self, partitions: Iterable[TopicPartition]) -> list[OwnedShard]:
        """Stop counting the partitions, and return their shards. Ignore any that is not owned."""
        self.flush()
        released = []
        with self.lock:
            for partition in partitions:
                released += self._owned.pop(partition, [])
        return released

    def discard(self, partitions: Iterable[TopicPartition]) -> None:
        """Release the partitions, and keep even a running round of checkpoints from saving them."""
        with self.lock:
            for owned_shard in self.release(partitions):
                owned_shard.savable = False

    def suspend(self, partition: TopicPartition) -> list[OwnedShard]:
        """Mark the partition's shards as suspended, and return them.

        They must be given no more records. From now on any thread may copy them without the lock.
        """
        self.flush()
        with self.lock:
            owned_shards = list(self._owned.get(partition, ()))
            for owned_shard in owned_shards:
                owned_shard.suspended = True
                if owned_shard.shard.windows is not None:
                    # Copying applies the windows' own buffered updates, so later copies only read.
                    owned_shard.shard.windows = owned_shard.shard.windows.copy()
            return owned_shards

    def process(self, batch: RecordBatch) -> None:
        """Decode a batch on the general path, and buffer its updates until the next `flush`.

        Records that a shard has already counted are skipped, as are partitions that are not owned.
        After a RetriableError or a RefetchRequiredError, none of the batch has been counted.
        """
        self._switch_partition(batch.partition)
        self._drain_fast_path()

        shard_batches = []
        dead_letters = []
        for pending in self._pending:
            uncounted = batch.from_offset(pending.offset)
            if uncounted.offsets:
                shard_batch = self._decode(pending, uncounted)
                shard_batches.append(shard_batch)
                sketch = pending.owned_shard.shard.id.sketch
                dead_letters += self._bad_records.dead_letters_for(
                    sketch, shard_batch.batch, shard_batch.decoded.bad_records
                )
        # Write these only after every sketch has decoded the batch. If a later sketch raised a
        # RetriableError, the batch would be read again and the dead letters repeated.
        self._bad_records.write_dead_letters(dead_letters)

        must_flush = False
        for pending, records, decoded, next_offset, stop_error in shard_batches:
            pending.add(decoded, len(records.offsets), next_offset)
            if pending.buffer.full or stop_error is not None:
                must_flush = True
        if must_flush:
            self.flush()

        for shard_batch in shard_batches:
            self._report_skipped(shard_batch)
            if shard_batch.stop_error is not None:
                raise shard_batch.stop_error

    def process_fast(self, partition: TopicPartition, messages: Messages, offset: int) -> int:
        """Buffer as many of the first messages as the fast path can take. Return how many.

        The first message must be from `partition`. No message below `offset` is taken.
        None is taken unless exactly one sketch reads the partition, in a format that the fast path
        supports. The caller gives the remaining messages to `process`.
        """
        self._switch_partition(partition)
        if len(self._pending) != 1:
            return 0
        (pending,) = self._pending
        config = self._fast_path_configs[pending.owned_shard.shard.id.sketch]
        if config is None or min(pending.headroom) < MAX_FAST_PATH_VOLUME:
            return 0
        if taken := self._fast_path.fill(messages, max(offset, pending.offset), config):
            pending.offset = (messages[taken - 1].offset() or 0) + 1
            if pending.buffer.updates + self._fast_path.record_count >= MAX_BUFFERED_UPDATES:
                self.flush()
        return taken

    def flush(self) -> None:
        """Apply all buffered updates, so that the shards include every processed record."""
        if self._current_partition is not None:
            self._drain_fast_path()
            with self.lock, self._discard_on_failure():
                for pending in self._pending:
                    pending.apply()
            self._current_partition = None
            self._pending = []

    def advance(self, partition: TopicPartition, offset: int) -> None:
        """Move the partition's shards forward to `offset`, counting nothing.

        The offsets that this skips must be transaction markers, or aborted or deleted records.
        """
        self.flush()
        with self.lock:
            for owned_shard in self._owned.get(partition, ()):
                owned_shard.shard.offset = max(owned_shard.shard.offset or 0, offset)

    def _switch_partition(self, partition: TopicPartition) -> None:
        """Start buffering for this partition, after flushing the updates of any other."""
        if partition != self._current_partition:
            self.flush()
            self._current_partition = partition
            self._pending = list(map(PendingUpdates, self._owned.get(partition, ())))

    def _drain_fast_path(self) -> None:
        """Move the records in the fast path's buffer into the shard's pending updates."""
        if record_count := self._fast_path.record_count:
            (pending,) = self._pending
            config = self._fast_path_configs[pending.owned_shard.shard.id.sketch]
            assert config is not None
            with self._discard_on_failure():
                pending.add(self._fast_path.drain(config), record_count, pending.offset)

    @contextmanager
    def _discard_on_failure(self) -> Iterator[None]:
        """Discard the current partition if the block fails: counters and offset may disagree."""
        try:
            yield
        except BaseException:
            assert self._current_partition is not None
            partition = self._current_partition
            self._current_partition = None
            self._pending = []
            self._fast_path.record_count = 0
            self.discard([partition])
            raise

    def _decode(self, pending: PendingUpdates, batch: RecordBatch) -> _ShardBatch:
        """Decode a batch for one shard, without changing the shard or holding the lock.

        With --on-bad-record fail, the result ends just before the first bad record.
        """
        shard = pending.owned_shard.shard
        decoder = self._decoders[shard.id.sketch]
        decoded = decoder.decode(batch, pending.headroom)
        if not decoded.bad_records or decoder.settings.on_bad_record != "fail":
            return _ShardBatch(pending, batch, decoded, batch.offsets[-1] + 1, None)

        bad_index = min(decoded.bad_records)
        nothing_counted = bad_index == 0 and not self._has_counted(shard.id.sketch)
        stop_error = self._bad_records.stop_error(
            shard.id, batch.slice(bad_index), decoded.bad_records[bad_index], first=nothing_counted
        )
        good_records = batch.slice(0, bad_index)
        decoded = decoder.decode(good_records, pending.headroom)
        if decoded.bad_records:
            raise KsketchError(
                f"{shard.id}: its decoding function gave two different results for one record; "
                "make the function depend on the record alone"
            )
        return _ShardBatch(pending, good_records, decoded, batch.offsets[bad_index], stop_error)

    def _report_skipped(self, shard_batch: _ShardBatch) -> None:
        """Log the batch's bad records, or warn if --where has matched no record so far."""
        owned_shard = shard_batch.pending.owned_shard
        decoded = shard_batch.decoded
        if decoded.bad_records or decoded.filtered:
            shard_id = owned_shard.shard.id
            nothing_counted = not self._has_counted(shard_id.sketch)
            if decoded.bad_records:
                self._bad_records.report(
                    shard_id, shard_batch.batch, decoded.bad_records, first=nothing_counted
                )
            elif nothing_counted:
                self.flush()  # brings `owned_shard.filtered` up to date
                self._bad_records.note_filtered(shard_id.sketch, owned_shard.filtered)

    def _has_counted(self, sketch: str) -> bool:
        """Return whether the sketch has any update on this worker, buffered or applied."""
        for pending in self._pending:
            if pending.owned_shard.shard.id.sketch == sketch and pending.buffer.updates:
                return True
        shards = (owned_shard.shard for owned_shard in self.owned_shards())
        return any(
            shard.sketch_pair.points.updates for shard in shards if shard.id.sketch == sketch
        )
