"""Counts the records of the partitions that this worker owns into each sketch's shard.

The engine has no loop and no Kafka client, and does no I/O. The poll thread drives it:

  - `install` gives it a restored partition, and `release` takes it back.
  - `process` decodes and counts a batch's first records.

Totals and shards are changed only under `lock`, and a partition's position moves together with its
updates. Another worker's commit can move a position too. The engine then counts nothing more of
that partition, and lists it in `interrupted` until it has been restored again.
"""

import threading
from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import msgspec

from sketch_core.worker_api import (
    MAX_FILTER_HINT_LENGTH,
    LastRecord,
    PartitionState,
    UpdateBatch,
    pack_keys,
)

from ..decoding.decoder import Decoder
from ..decoding.fields import DecodedBatch
from ..decoding.record_batch import RecordBatch
from ..errors import KsketchError
from ..kafka_types import TopicPartition
from ..logs import log
from ..settings.model import SketchSettings
from ..wording import printable
from .bad_records import BadRecordHandler, DeadLetterWriter
from .flag_advisor import FlagAdvisor
from .nothing_counted import explain_nothing_counted
from .owned_partition import OwnedPartition


class _DecodedRecords(NamedTuple):
    """A batch of records that has been decoded for one sketch, but not yet counted."""

    owned: OwnedPartition
    batch: RecordBatch
    decoded: DecodedBatch
    next_offset: int
    last_record: LastRecord | None
    # With --on-bad-record fail: the error for the bad record at the next offset.
    stop_error: KsketchError | None
    filter_hint: str  # for the partition's state after these records


class Engine:
    """This worker's partitions, with the decoders that turn their records into updates."""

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
        self._owned: dict[TopicPartition, list[OwnedPartition]] = {}
        self._advisor = FlagAdvisor(self._decoders, has_registry=bool(schema_registry))
        self._bad_records = BadRecordHandler(sketches, dead_letters, self._advisor)
        self._warned_of_filter: set[str] = set()  # sketches

    def close(self) -> None:
        for decoder in self._decoders.values():
            decoder.close()

    @property
    def reads_metadata(self) -> bool:
        """Whether any sketch may read a record's timestamp or headers, or copy it whole."""
        return any(
            decoder.reads_metadata or decoder.settings.on_bad_record == "dead-letter"
            for decoder in self._decoders.values()
        )

    def owned(self, partition: TopicPartition | None = None) -> list[OwnedPartition]:
        """Return each sketch's place in this partition, or in all. Any thread may call this."""
        with self.lock:
            if partition is not None:
                return list(self._owned.get(partition, ()))
            return [owned for sketches in self._owned.values() for owned in sketches]

    def install(self, partition: TopicPartition, sketches: list[OwnedPartition]) -> bool:
        """Start counting a restored partition. Return False if its restore is out of date."""
        with self.lock:
            if not all(owned.is_current for owned in sketches):
                return False
            counts = {owned.sketch: owned.counts for owned in self._owned.get(partition, ())}
            for owned in sketches:
                if owned.sketch in counts:
                    owned.counts = counts[owned.sketch]
                else:
                    del owned.shard.late[partition]
                if owned.state.resets != (owned.position.resets if owned.position else 0):
                    owned.shard.move(partition, owned.state)  # the restore has accepted a gap
                    owned.position = owned.state.position
            self._owned[partition] = sketches
            return True

    def release(self, partitions: Iterable[TopicPartition]) -> list[OwnedPartition]:
        """Stop counting the partitions. What they have added stays in the shards."""
        with self.lock:
            return [owned for partition in partitions for owned in self._owned.pop(partition, [])]

    def discard(self, partitions: Iterable[TopicPartition]) -> None:
        """Release the partitions, and discard each shard that has any of their updates."""
        with self.lock:
            for owned in self.release(partitions):
                if owned.unsaved:
                    owned.shard.reset()

    def stop_counting(self, partition: TopicPartition, *, suspend: bool) -> list[OwnedPartition]:
        """Count no more of the partition. With `suspend`, answers do not claim to cover it."""
        with self.lock:
            for owned in self.owned(partition):
                owned.counting = False
                owned.suspended |= suspend
            return self.owned(partition)

    def interrupted(self) -> set[TopicPartition]:
        """Return the partitions that some sketch cannot count on from where it was."""
        with self.lock:
            return {
                owned.partition
                for owned in self.owned()
                if not (owned.counting and owned.is_current)
            }

    def process(self, batch: RecordBatch) -> int:
        """Decode and count the first records of a batch that each sketch has yet to count.

        Return the offset that every sketch has reached, which is past the batch's first record. A
        partition that is not owned is skipped. After a RetriableError or a RefetchRequiredError,
        this call has counted nothing.
        """
        results = []
        dead_letters = []
        for owned in self._owned.get(batch.partition, ()):
            uncounted = batch.from_offset(owned.state.offset)
            if uncounted and owned.counting:
                result = self._decode(owned, uncounted)
                results.append(result)
                dead_letters += self._bad_records.dead_letters_for(
                    owned.sketch, result.batch, result.decoded.bad_records
                )
        # Write these only after every sketch has decoded the batch. If a later sketch raised a
        # RetriableError, the batch would be read again and the dead letters repeated.
        self._bad_records.write_dead_letters(dead_letters)

        for result in results:
            self._count(result)
        for result in results:
            self._report_problems(result)
            if result.stop_error is not None:
                raise result.stop_error
        if not results:
            return batch.next_offset
        return min(result.next_offset for result in results)

    def advance(self, partition: TopicPartition, offset: int) -> None:
        """Move the partition forward to `offset`, counting nothing.

        The offsets that this skips must be transaction markers, or aborted or deleted records.
        """
        with self.lock:
            for owned in self._owned.get(partition, ()):
                owned.counting &= owned.is_current
                if owned.counting and (owned.position is None or offset > owned.state.offset):
                    next_offset = max(offset, owned.state.offset)
                    owned.state = msgspec.structs.replace(owned.state, offset=next_offset)
                    owned.position = owned.state.position
                    owned.shard.move(partition, owned.state)

    def _count(self, result: _DecodedRecords) -> None:
        """Add decoded records to the shard, unless the partition has been interrupted."""
        owned = result.owned
        decoded = result.decoded
        if owned.position is not None and result.next_offset == owned.state.offset:
            return  # the very first record is one to stop at
        rejected = owned.state.rejected
        new_rejected = None
        if decoded.bad_records:
            new_rejected = Counter(reason.reason for reason in decoded.bad_records.values())
            rejected = dict(sorted((new_rejected + Counter(rejected)).items()))
        state = msgspec.structs.replace(
            owned.state,
            offset=result.next_offset,
            last_record=result.last_record,
            updates=owned.state.updates + len(decoded.deltas),
            tombstones=owned.state.tombstones + decoded.tombstones,
            filtered=owned.state.filtered + decoded.filtered,
            filter_hint=result.filter_hint,
            rejected=rejected,
        )
        raw_keys = pack_keys(decoded.raw_keys)
        batch = UpdateBatch(decoded.key_hashes, decoded.deltas, raw_keys, decoded.times)
        with self.lock:
            shard = owned.shard
            # Another worker's commit may have used up the headroom since the records were decoded.
            positive_room, negative_room = shard.headroom
            fits = decoded.sums[0] <= positive_room and decoded.sums[1] <= negative_room
            owned.counting &= fits and owned.is_current
            if not owned.counting:
                return
            owned.position = state.position
            shard.add(owned.partition, state, batch, decoded.sums)
            owned.state = shard.partitions[owned.partition]
            owned.counts.records += len(result.batch)
            owned.counts.tombstones += decoded.tombstones
            owned.counts.filtered += decoded.filtered
            if new_rejected:
                owned.counts.rejected.update(new_rejected)

    def _decode(self, owned: OwnedPartition, batch: RecordBatch) -> _DecodedRecords:
        """Decode a batch's first records for one sketch, without changing its shard.

        With --on-bad-record fail, the result ends just before the first bad record.
        """
        decoder = self._decoders[owned.sketch]
        with self.lock:
            headroom = owned.shard.headroom
        batch, decoded = decoder.decode_first(batch, headroom)
        # The decoder gives each warning once, so it is logged even if the batch is not counted.
        for warning in decoded.warnings:
            log.warning("%s: %s", owned.name, printable(warning))
        if not decoded.bad_records or decoder.settings.on_bad_record != "fail":
            hint = _filter_hint(owned.state, decoder, batch, decoded)
            return _DecodedRecords(
                owned, batch, decoded, batch.next_offset, batch.epoch_at(-1), None, hint
            )

        bad_index = min(decoded.bad_records)
        nothing_counted = bad_index == 0 and not owned.shard.updates
        stop_error = self._bad_records.stop_error(
            owned.name,
            batch.slice(bad_index),
            decoded.bad_records[bad_index],
            first=nothing_counted,
        )
        good_records = batch.slice(0, bad_index)
        decoded = decoder.decode(good_records, headroom)
        if decoded.bad_records:
            raise KsketchError(
                f"{owned.name}: its decoding function gave two different results for one record; "
                "make the function depend on the record alone"
            )
        next_offset = batch.offsets[bad_index]
        last_record = good_records.epoch_at(-1) if good_records else owned.state.last_record
        hint = _filter_hint(owned.state, decoder, good_records, decoded)
        return _DecodedRecords(
            owned, good_records, decoded, next_offset, last_record, stop_error, hint
        )

    def _report_problems(self, result: _DecodedRecords) -> None:
        """Log the batch's bad records, and any sign that the sketch's flags are wrong."""
        owned = result.owned
        nothing_counted = not owned.shard.updates
        if result.decoded.bad_records:
            self._bad_records.report(
                owned.name, result.batch, result.decoded.bad_records, first=nothing_counted
            )
        if result.decoded.filtered and nothing_counted:
            self._warn_of_filter(owned)
        if owned.sketch in self._advisor.unchecked and not nothing_counted:
            self._advisor.check(owned.sketch, result.batch)

    def _warn_of_filter(self, owned: OwnedPartition) -> None:
        """Say why the sketch has counted nothing, unless this worker has said so before."""
        if owned.sketch in self._warned_of_filter:
            return
        decoding = self._decoders[owned.sketch].settings.decoding
        with self.lock:
            cause = explain_nothing_counted(decoding, owned.shard.partitions)
        if cause:
            self._warned_of_filter.add(owned.sketch)
            log.warning("sketch %s has counted nothing so far: %s", owned.sketch, cause)


def _filter_hint(
    state: PartitionState, decoder: Decoder, batch: RecordBatch, decoded: DecodedBatch
) -> str:
    """Return why a record of the partition was filtered out, or "" once it has an update.

    A new hint decodes the batch again, so a partition keeps its first. A host's own function gives
    no reason, and is not called again.
    """
    if state.updates or len(decoded.deltas):
        return ""
    if state.filter_hint or not decoded.filtered or decoder.settings.updates:
        return state.filter_hint
    hint = printable(decoder.explain_filter(batch))
    if len(hint) > MAX_FILTER_HINT_LENGTH:
        return hint[: MAX_FILTER_HINT_LENGTH - 3] + "..."
    return hint
