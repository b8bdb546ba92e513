"""Finds a truncation even if the partition has grown back, by the leader epochs of its records.

A partition loses records only when its leader changes, and the records that replace them have a
later epoch. So before a record of a new epoch is counted, the last counted record is fetched again.
If that offset now holds anything else, the partition has been truncated.
"""

from collections.abc import Iterable

from sketch_core.worker_api import LastRecord

from ..decoding.record_batch import RecordBatch


class EpochCheck:
    """One partition's check. Fetch from `start` until no record is `unconfirmed`."""

    def __init__(
        self, last_records: Iterable[LastRecord | None], epoch: int | None, *, is_complete: bool
    ) -> None:
        """Begin a check, now that the partition is known to have had a leader of this epoch.

        `last_records` has each sketch's last record. `is_complete` says that no compaction can have
        removed one.
        """
        self._is_complete = is_complete
        records = set(filter(None, last_records))
        # Records up to this epoch need no further check.
        self.max_epoch = max(-1 if epoch is None else epoch, *(r.leader_epoch for r in records), -1)
        self.unconfirmed = sorted(record for record in records if record.leader_epoch != epoch)

    def start(self, next_offset: int) -> int:
        """Return the offset to fetch from, if counting goes on at `next_offset`."""
        return min([next_offset, *(record.offset for record in self.unconfirmed)])

    def new_epoch(self, batch: RecordBatch) -> int | None:
        """Return the batch's last epoch if that calls for a new check, and otherwise None."""
        record = batch.epoch_at(-1)
        return record.leader_epoch if record and record.leader_epoch > self.max_epoch else None

    def find_lost(self, batch: RecordBatch) -> LastRecord | None:
        """Confirm the records that this batch reaches. Return one that has been replaced."""
        while self.unconfirmed and self.unconfirmed[0].offset < batch.next_offset:
            expected = self.unconfirmed.pop(0)
            found = batch.from_offset(expected.offset).epoch_at(0)
            if found is None or found == expected:
                continue
            may_be_compacted = found.offset > expected.offset and not self._is_complete
            if not may_be_compacted or found.leader_epoch < expected.leader_epoch:
                return expected
        return None

    def find_lost_at_end(self, end_offset: int) -> LastRecord | None:
        """Finish the check, since the partition ends here. Return a record that it has lost."""
        passed = [record for record in self.unconfirmed if record.offset < end_offset]
        del self.unconfirmed[: len(passed)]  # the others may be behind an open transaction
        return passed[0] if passed and self._is_complete else None
