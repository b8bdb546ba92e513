"""A commit: one shard's updates, and for each of its partitions where they start and end."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..integers import INT64_MAX
from .bucket import BucketUpdates, StoredList, StoredTable, UpdateList, UpdateTable
from .partitions import PartitionState, Position, TopicPartition, position_of
from .total import ALL_TIME, LOG_FORMAT_VERSION, BucketNumber, Total, sums_fit
from .windows import END_OF_TIME, DroppedBuckets


class Progress(NamedTuple):
    """What a commit does to one partition."""

    start: Position | None  # None if the partition had never been read
    end: PartitionState


class _StoredCommit(serialization.Stored, frozen=True):
    """The body of a commit's snapshot. `Commit` explains the fields."""

    settings: str
    partitions: list[tuple[TopicPartition, Position | None, PartitionState]]
    buckets: list[tuple[BucketNumber, StoredList | StoredTable]]
    dropped: DroppedBuckets | None


@dataclass
class Commit:
    """A checkpoint of one shard."""

    settings: str  # the `settings_checksum` of its writer's total
    partitions: dict[TopicPartition, Progress]
    buckets: dict[int, BucketUpdates]  # by number
    dropped: DroppedBuckets | None  # the time buckets that its writer no longer kept

    def continues(self, total: Total) -> bool:
        """Return whether the commit starts where the total ends, in every one of its partitions.

        This is the rule that makes each record count exactly once.
        """
        return self.settings == settings_checksum(total) and all(
            start == position_of(total.partitions.get(partition))
            for partition, (start, _) in self.partitions.items()
        )

    @property
    def sums(self) -> tuple[int, int, int]:
        """The number of updates, the positive volume, and the negative volume."""
        return self.buckets[ALL_TIME].sums if ALL_TIME in self.buckets else (0, 0, 0)

    def overflows(self, total: Total) -> bool:
        pairs = zip(self.sums, total.all_time.sums, strict=True)
        return any(ours + theirs > INT64_MAX for ours, theirs in pairs)

    def check(self, total: Total) -> None:
        """Raise SnapshotError unless a shard on this total could have made the commit."""
        added_updates = 0
        is_valid = bool(self.partitions)
        for partition, (start, end) in self.partitions.items():
            earlier = total.partitions.get(partition)
            added_updates += end.updates - (earlier.updates if earlier else 0)
            # A position never comes back, or a copy of this commit could be added again.
            is_valid &= start is None or (end.resets, end.offset) > (start.resets, start.offset)
        for number, updates in self.buckets.items():
            settings = total.bucket_settings(number)
            is_valid &= settings is not None and updates.fits(settings, total.all_time)
        if self.dropped is not None:
            is_valid &= self.dropped.lowest <= self.dropped.highest < END_OF_TIME
        time_buckets = [each.sums for number, each in self.buckets.items() if number != ALL_TIME]
        if not (is_valid and added_updates == self.sums[0] and sums_fit(time_buckets, self.sums)):
            raise SnapshotError("the snapshot is invalid: its updates do not fit its sketch")

    def for_another_total(self) -> Self:
        """Return the commit without what its writer concluded from a total that has been lost."""
        buckets = {
            number: each.for_another_total() if isinstance(each, UpdateTable) else each
            for number, each in self.buckets.items()
        }
        return replace(self, buckets=buckets)

    def add_to(self, total: Total, shared_with: Total | None = None) -> None:
        """Add the commit to the total. The caller has made sure that it belongs there.

        `shared_with` is a total that has the commit already. Its buckets are used, not updated.
        """
        if self.dropped is not None:
            total.drop(*self.dropped)
        # The newest first, so that no bucket is filled and then dropped.
        for number, updates in sorted(self.buckets.items(), reverse=True):
            if not total.open_bucket(number):
                continue
            if shared_with is not None and number in shared_with.buckets:
                total.buckets[number] = shared_with.buckets[number]
            else:
                total.writable(number).add(updates)
                total.shrink_older_buckets([number])  # at once, since a commit may fill them all
        total.shrink_older_buckets(total.buckets)
        for partition, (_, end) in self.partitions.items():
            total.partitions[partition] = end

    def to_bytes(self) -> bytes:
        partitions = [(partition, *each) for partition, each in sorted(self.partitions.items())]
        buckets = [(number, updates.store()) for number, updates in sorted(self.buckets.items())]
        stored = _StoredCommit(self.settings, partitions, buckets, self.dropped)
        return serialization.encode_snapshot("commit", stored, LOG_FORMAT_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored = serialization.decode_snapshot(data, "commit", _StoredCommit)
        partitions = {
            partition: Progress(start, end) for partition, start, end in stored.partitions
        }
        buckets: dict[int, BucketUpdates] = {
            number: UpdateList.load(each)
            if isinstance(each, StoredList)
            else UpdateTable.load(each)
            for number, each in stored.buckets
        }
        return cls(stored.settings, partitions, buckets, stored.dropped)


def settings_checksum(total: Total) -> str:
    """Return a checksum of the settings that a commit and a total must share."""
    settings = total.describe() | (total.window.describe() if total.window else {})
    return serialization.snapshot_checksum(msgspec.json.encode(settings, order="sorted"))
