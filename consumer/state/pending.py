"""Records that have been decoded for a shard, and are not in it yet.

The shard's offset moves only with its counters, so nothing that reads a shard needs to know.
"""

from collections import Counter

from sketch_core.batches import UpdateBuffer

from ..records.decode import DecodedBatch
from .tenure import OwnedShard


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
        for reason, _ in decoded.faults.values():
            self._rejected[reason] += 1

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
