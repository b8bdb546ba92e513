"""Records that have been decoded for a shard, and are not in it yet.

The shard's offset moves only with its counters, so nothing that reads a shard needs to know.
"""

from collections import Counter

from sketch_core.batches import Batches

from ..records.decode import Decoded
from .tenure import Tenure


class Pending:
    def __init__(self, tenure: Tenure) -> None:
        self.tenure, self.batches = tenure, Batches()
        # What the shard's will be, afterwards.
        self.offset, self.room = tenure.shard.offset or 0, tenure.shard.summaries.room
        self._records = self._tombstones = self._filtered = 0
        self._rejected = Counter[str]()

    def add(self, decoded: Decoded, records: int, offset: int) -> None:
        self.batches.add(decoded.codes, decoded.deltas, decoded.texts, decoded.times)
        self.offset = offset
        self.room = self.room[0] - decoded.sums[0], self.room[1] - decoded.sums[1]
        self._records += records
        self._tombstones += decoded.tombstones
        self._filtered += decoded.filtered
        for reason, _ in decoded.faults.values():
            self._rejected[reason] += 1

    def take(self) -> None:
        """Once, under the engine's lock."""
        if not self.batches:
            return
        tenure, shard = self.tenure, self.tenure.shard
        shard.add(*self.batches.joined())
        shard.offset = self.offset
        shard.tombstones += self._tombstones
        tenure.records += self._records
        tenure.tombstones += self._tombstones
        tenure.filtered += self._filtered
        if self._rejected:
            shard.rejected.update(self._rejected)
            tenure.rejected.update(self._rejected)
