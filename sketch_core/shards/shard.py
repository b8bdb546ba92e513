"""A shard: what one worker has counted for one sketch, in all partitions, since its last commit.

Updates are added to `live`, which is the total plus the shard. Queries read `live`, and candidates
are judged against it. It shares the total's buckets, and has a copy only of those that this worker
updates.

For each updated bucket, the shard also keeps a list of the updates while they are few. After that
it keeps nothing: a checkpoint then subtracts the total's bucket from the live one.

A shard cannot be split by partition. So if another worker commits any partition in it, all of it is
discarded, and its records must be read again. One thread at a time may use a shard.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from ..counters.table import UpdateCombiner
from ..inputs.update_buffer import UpdateBatch, UpdateBuffer
from ..inputs.updates import Updates
from ..integers import Int64s
from ..sketch_state.point_state import LARGE_BATCH, combined_if_large
from .bucket import Baseline, BucketUpdates, UpdateList
from .commit import Commit, Progress, settings_checksum
from .partitions import PartitionState, Position, TopicPartition, position_of
from .total import ALL_TIME, Total
from .windows import NO_TIME, group_by_bucket

_LISTED_UPDATE_BYTES = 32  # besides its key's text
_MAX_LIST_SHARE = 0.25  # of the most memory that its bucket's counters can take
_MAX_LIST_BYTES = 2**26
_MAX_CONFLICTS = 2  # one is usual, when a partition's previous owner commits late
_MAX_LISTED_BATCHES = 128  # then they are concatenated, since each array has an overhead


@dataclass
class _BucketChanges:
    """The shard's updates to one bucket. `batches` is None once they are too many to list."""

    baseline: Baseline
    bytes_left: float
    batches: list[UpdateBatch] | None = field(default_factory=list)

    def add(self, buffer: UpdateBuffer, selection: Int64s | slice, count: int) -> None:
        """List `count` of the buffer's updates, unless that would take too much memory."""
        self.bytes_left -= _LISTED_UPDATE_BYTES * count
        if self.batches is None or self.bytes_left < 0:
            self.batches = None
            return
        batch = buffer.as_batch().select(selection)
        self.bytes_left -= len(batch.raw_keys.data)
        if self.bytes_left < 0:
            self.batches = None
        elif len(self.batches) < _MAX_LISTED_BATCHES:
            self.batches.append(batch)
        else:
            self.batches = [UpdateBatch.concatenate([*self.batches, batch])]


class Shard:
    """The uncommitted counts on top of one total."""

    def __init__(self, total: Total) -> None:
        self.late = Counter[TopicPartition]()  # updates whose time bucket was already dropped
        # For each partition, how many shards in a row another worker's commit of it has discarded.
        self._conflicts = Counter[TopicPartition]()
        self._combiner = UpdateCombiner(interval=1)
        self.reset(total)

    def reset(self, total: Total | None = None) -> None:
        """Discard all that is uncommitted, and go on from the total, or from this new one."""
        if total is not None:
            self._total = total
        self._live = self._total.shallow_copy()
        self._copied: set[int] = set()  # the live buckets that are not the total's
        self._busy: set[int] = set()  # the time buckets updated since the newest was opened
        self._changes: dict[int, _BucketChanges] = {}
        self.starts: dict[TopicPartition, Position | None] = {}  # of the partitions in the shard
        self.in_flight: set[TopicPartition] = set()  # those of the commit that has no verdict yet
        self._clear_buffer()

    @property
    def partitions(self) -> dict[TopicPartition, PartitionState]:
        """Each partition's state in the total plus the shard."""
        return self._live.partitions

    @property
    def headroom(self) -> tuple[int, int]:
        """How much more positive and negative volume the counters can take."""
        positive, negative = self._live.all_time.headroom
        return positive - self._buffer.positive, negative - self._buffer.negative

    @property
    def updates(self) -> int:
        """The number of updates in the total plus the shard."""
        return self._live.all_time.points.updates + self._buffer.updates

    @property
    def has_new_positions(self) -> bool:
        """Whether the shard has a partition's first position, or its position after a reset."""
        return any(
            start is None or start.resets != self.partitions[partition].resets
            for partition, start in self.starts.items()
        )

    @property
    def contested(self) -> list[TopicPartition]:
        """The partitions to leave alone for now, or none of the others might ever be committed."""
        return [p for p, count in list(self._conflicts.items()) if count >= _MAX_CONFLICTS]

    def retry_contested(self) -> None:
        """Let each contested partition be counted again, until its next conflict."""
        for partition in self.contested:
            self._conflicts[partition] = _MAX_CONFLICTS - 1

    def live(self) -> Total:
        """Return the total plus the shard. Later updates change it."""
        self._flush()
        return self._live

    def move(self, partition: TopicPartition, state: PartitionState) -> None:
        """Give the partition a later state, and count nothing."""
        if partition not in self.starts:
            self.starts[partition] = position_of(self.partitions.get(partition))
        self.partitions[partition] = state

    def add(
        self,
        partition: TopicPartition,
        state: PartitionState,
        batch: UpdateBatch,
        sums: tuple[int, int],
    ) -> None:
        """Count the updates that take the partition to `state`.

        `sums` are their positive and negative volume, which must be within `headroom`.
        """
        if state.trimmed_before and batch.times is not None and self._live.window:
            oldest = int(
                batch.times.min(initial=state.trimmed_before, where=batch.times != NO_TIME)
            )
            number = oldest // self._live.window.length_ms
            end = min(self._live.window.time_range(number, number).until, state.trimmed_before)
            state = msgspec.structs.replace(state, trimmed_before=end)
        self.move(partition, state)
        if len(batch.deltas):
            self._buffer.add(batch, sums)
            self._buffered_partitions.append(partition)
            if self._buffer.full:
                self._flush()

    def start_commit(self, now_ms: int) -> Commit:
        """Turn the shard into a commit, and begin an empty shard. No other may be in flight."""
        assert not self.in_flight
        live = self.live()
        buckets: dict[int, BucketUpdates] = {}
        try:
            for number, changes in self._changes.items():
                if changes.batches is not None:
                    batch = UpdateBatch.concatenate(changes.batches)
                    buckets[number] = UpdateList(batch, len(batch.deltas))
                else:
                    earlier = self._total.buckets.get(number)
                    buckets[number] = live.buckets[number].take_updates(earlier, changes.baseline)
                if (groups := live.buckets[number].sketch_pair.groups) is not None:
                    groups.end_shard()
        except MemoryError:
            self.reset()  # some buckets already count their updates as committed
            raise
        partitions = {}
        for partition, start in self.starts.items():
            state = msgspec.structs.replace(live.partitions[partition], taken_at_ms=now_ms)
            live.partitions[partition] = state
            partitions[partition] = Progress(start, state)
        self.in_flight = set(self.starts)
        self.starts = {}
        self._changes = {}
        return Commit(settings_checksum(live), partitions, buckets, live.dropped)

    def add_own_commit(self, commit: Commit) -> None:
        """Add the commit in flight to the total. After a failure, the shard must be reset."""
        live = self.live()
        # Share the total's buckets again, except those that will probably be updated soon. Free
        # the copies first: after a backlog there may be one of every bucket.
        to_share = self._copied - self._changes.keys() - {ALL_TIME, max(live.buckets)}
        for number in to_share:
            del live.buckets[number]
        commit.add_to(self._total)
        for number in to_share:
            live.buckets[number] = self._total.buckets[number]
        self._copied -= to_share
        for partition in self.in_flight:
            del self._conflicts[partition]
        self.in_flight = set()

    def add_other_commit(self, commit: Commit) -> None:
        """Add another worker's commit to the total, and to `live` unless the two conflict."""
        live = self.live()  # the buffered updates come before the commit's
        commit.add_to(self._total)
        contested = commit.partitions.keys() & (self.starts.keys() | self.in_flight)
        if contested or commit.overflows(live):
            self._conflicts.update(contested)
            self.reset()
            return
        shared = {n: bucket for n, bucket in self._total.buckets.items() if n not in self._copied}
        commit.add_to(live, shared_with=replace(self._total, buckets=shared))
        self._forget_dropped_buckets()

    def _clear_buffer(self) -> None:
        # Updates wait here, because one large batch costs far less than many small ones.
        self._buffer = UpdateBuffer()
        self._buffered_partitions: list[TopicPartition] = []  # one for each batch

    def _flush(self) -> None:
        """Add the buffered updates to the live buckets. A failure discards the shard."""
        if not self._buffer.updates:
            return
        try:
            updates = self._buffer.as_updates()
            combined = combined_if_large(updates, self._combiner)
            self._add_to_bucket(ALL_TIME, combined, slice(0, self._buffer.updates))
            if self._live.window is not None:
                self._add_to_time_buckets(updates, combined, self._live.window.length_ms)
        except BaseException:
            self.reset()
            raise
        self._clear_buffer()

    def _add_to_time_buckets(self, updates: Updates, combined: Updates, length_ms: int) -> None:
        """Add each update to its time bucket, or count it as late if that is already dropped."""
        # In order of first arrival, as if the updates were added one at a time.
        for number, selection in group_by_bucket(self._buffer.times(), length_ms).items():
            is_new = number not in self._live.buckets
            if not self._live.open_bucket(number):
                self._count_late(selection)
                continue
            if is_new:
                self._copied.add(number)
                self._forget_dropped_buckets()
                # Only the copies: a checkpoint may be reading the total's buckets.
                self._live.shrink_older_buckets(self._copied - self._busy - {number})
                self._busy = set()
            self._busy.add(number)
            is_all = isinstance(selection, slice) and selection == slice(0, len(updates.deltas))
            self._add_to_bucket(
                number, combined if is_all else updates.select(selection), selection
            )
        self._forget_dropped_buckets()

    def _add_to_bucket(self, number: int, updates: Updates, selection: Int64s | slice) -> None:
        """Add updates that stand for this selection of the buffered ones."""
        if number not in self._copied:
            self._live.buckets[number] = self._live.buckets[number].copy()
            self._copied.add(number)
        bucket = self._live.writable(number)
        if number not in self._changes:
            max_bytes = min(_MAX_LIST_SHARE * bucket.sketch_pair.nbytes, _MAX_LIST_BYTES)
            self._changes[number] = _BucketChanges(bucket.baseline, max_bytes)
            if bucket.sketch_pair.groups is not None:
                bucket.sketch_pair.groups.begin_shard()
        if number != ALL_TIME and updates.count >= LARGE_BATCH:
            bucket.sketch_pair.expect_many_updates(any_negative=updates.sums[2] > 0)
        bucket.sketch_pair.add_updates(updates, uncommitted=True)
        self._changes[number].add(self._buffer, selection, updates.count)

    def _count_late(self, selection: Int64s | slice) -> None:
        """Count this selection of the buffered updates as late, each for its partition."""
        if isinstance(selection, slice):
            selection = np.arange(selection.start, selection.stop)
        counts = np.diff(selection.searchsorted(self._buffer.starts), append=len(selection))
        for partition, count in zip(self._buffered_partitions, counts.tolist(), strict=True):
            self.late[partition] += count

    def _forget_dropped_buckets(self) -> None:
        for number in self._copied - self._live.buckets.keys():
            self._copied.remove(number)
            self._changes.pop(number, None)
