"""Tumbling windows: a sketch pair for each recent time bucket, beside a shard's all-time pair.

An update belongs to bucket number time // length_ms, where its time is in epoch milliseconds.

Invariant: the windows keep the `keep` highest bucket numbers that they have ever seen, and each of
those buckets has every update of its time. So what they hold depends on no clock, and on neither
the order nor the batching of the updates.
"""

import heapq
import itertools
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np

from .. import serialization
from ..errors import SketchError
from ..inputs.raw_keys import RawKeys
from ..inputs.update_buffer import UpdateBuffer
from ..integers import Int64s
from ..parameters import MAX_CELLS
from .sketch_pair import SketchPair

END_OF_TIME = 253_402_300_800_000  # the end of the year 9999; times run from 0 to just below it
NO_TIME = -1  # the time of an update that belongs in no bucket
MAX_KEEP = 10_000

_Width = Annotated[int, msgspec.Meta(ge=1, le=MAX_CELLS)]
_serials = itertools.count()


class WindowSpec(serialization.Stored, frozen=True):
    """The settings of the time buckets. Their other parameters are those of the all-time pair."""

    length_ms: Annotated[int, msgspec.Meta(ge=1, le=END_OF_TIME)]
    keep: Annotated[int, msgspec.Meta(ge=1, le=MAX_KEEP)]  # the number of buckets
    time_field: str | None  # None is the record's timestamp
    width: _Width
    range_width: _Width | None

    def describe(self) -> dict[str, object]:
        """Return every setting that two shards must share for their buckets to be added."""
        return {
            "window_ms": self.length_ms,
            "time_field": self.time_field,
            "window_width": self.width,
            "window_range_width": self.range_width,
        }

    def empty_bucket(self, all_time: SketchPair) -> SketchPair:
        """Return the sketches of a new bucket, for a shard with this all-time pair."""
        return all_time.empty_copy(self.width, self.range_width)

    def bucket_bytes(self, all_time: SketchPair) -> int:
        """Return the memory that one bucket's counters take."""
        return all_time.nbytes_at(self.width, self.range_width)


@dataclass(eq=False)
class Bucket:
    """One time bucket. Once it is `shared` it never changes: later updates go to a copy."""

    sketch_pair: SketchPair
    revision: int = 0  # the shard's update count, just after this bucket's latest update
    shared: bool = False
    checksum: str | None = None  # of its snapshot, once that is read from a store or made for one
    serial: int = field(default_factory=lambda: next(_serials))  # unique within this process


class DroppedBuckets(NamedTuple):
    """The lowest and the highest number of a bucket that has had an update and is not kept."""

    lowest: int
    highest: int


@dataclass
class _PendingUpdates:
    """Buffered updates. Applying them together gives each bucket fewer and larger batches."""

    all_time: SketchPair
    updates_before: int  # the shard's update count before the first of these
    buffer: UpdateBuffer = field(default_factory=UpdateBuffer)


class TumblingWindows:
    """One shard's time buckets.

    Reading flushes the buffered updates, so two threads must not use one instance even to read.
    Threads may share a `copy`, which has no buffered updates.
    """

    def __init__(self, spec: WindowSpec, incomplete_before: int = 0) -> None:
        self.spec = spec
        # Updates from before this time may be missing, as when windows were turned on late.
        self.incomplete_before = incomplete_before
        # When the partition was first read, if retention had deleted its start by then; or 0.
        self.trimmed_at = 0
        self._buckets: dict[int, Bucket] = {}
        self._dropped: DroppedBuckets | None = None
        self._late = 0
        self._pending: _PendingUpdates | None = None
        self._flush_failed = False

    @classmethod
    def from_buckets(
        cls, spec: WindowSpec, buckets: dict[int, Bucket], dropped: DroppedBuckets | None
    ) -> Self:
        """Build windows around existing buckets, and mark those as shared."""
        windows = cls(spec)
        windows._buckets = buckets
        windows._dropped = dropped
        for bucket in buckets.values():
            bucket.shared = True
        return windows

    @property
    def buckets(self) -> dict[int, Bucket]:
        """The kept buckets by number, in no order."""
        self._flush()
        return self._buckets

    @property
    def dropped(self) -> DroppedBuckets | None:
        """The extent of the buckets that have been dropped, or None if none has."""
        self._flush()
        return self._dropped

    @property
    def late(self) -> int:
        """How many updates came too late for their bucket. A snapshot does not store this."""
        self._flush()
        return self._late

    def add(
        self,
        all_time: SketchPair,
        key_hashes: Int64s,
        deltas: Int64s,
        raw_keys: RawKeys,
        times: Int64s,
    ) -> None:
        """Buffer updates for their buckets.

        `all_time` must just have accepted the same updates, so that no bucket can reject them.
        """
        if not len(key_hashes):
            return
        if self._pending is None:
            self._pending = _PendingUpdates(all_time, all_time.points.updates - len(key_hashes))
        self._pending.buffer.add(key_hashes, deltas, raw_keys, times)
        if self._pending.buffer.full:
            self._flush()

    def copy(self) -> Self:
        """Return a copy that shares each bucket until one of the two changes that bucket."""
        self._flush()
        copy = self.from_buckets(self.spec, dict(self._buckets), self._dropped)
        copy.incomplete_before = self.incomplete_before
        copy.trimmed_at = self.trimmed_at
        copy._late = self._late
        return copy

    def set_keep(self, count: int) -> None:
        """Keep this many buckets from now on. Those that were dropped do not come back."""
        self.spec = msgspec.structs.replace(self.spec, keep=count)
        for number in sorted(self.buckets)[:-count]:
            self._drop(number)

    def _flush(self) -> None:
        """Apply the buffered updates. A failure part way makes every later use raise an error."""
        if self._flush_failed:
            raise SketchError("the time buckets are unusable after an earlier failure")
        pending = self._pending
        if pending is not None:
            self._pending = None
            self._flush_failed = True  # stays set if the next line raises
            self._apply(pending)
            self._flush_failed = False

    def _apply(self, pending: _PendingUpdates) -> None:
        """Add each update to its bucket, or count it as late if the bucket was already dropped."""
        key_hashes, deltas, raw_keys, times = pending.buffer.concatenate()
        assert times is not None
        indexes_by_bucket = _group_by_bucket(times, self.spec.length_ms)
        indexes_by_bucket.pop(NO_TIME, None)  # -1 // length_ms is -1
        dropped_at = self._make_room(indexes_by_bucket)
        for number, indexes in indexes_by_bucket.items():
            if number in dropped_at:
                in_time = int(indexes.searchsorted(dropped_at[number]))
                self._late += len(indexes) - in_time
                continue
            start = int(indexes[0])
            end = int(indexes[-1]) + 1
            # A slice of consecutive updates needs no copy.
            selection = slice(start, end) if end - start == len(indexes) else indexes
            bucket = self._writable_bucket(number, pending.all_time)
            bucket.sketch_pair.add(
                key_hashes[selection], deltas[selection], raw_keys.select(selection)
            )
            bucket.revision = pending.updates_before + end

    def _make_room(self, indexes_by_bucket: dict[int, Int64s]) -> dict[int, int]:
        """Drop the buckets that would be dropped if the batch were applied one update at a time.

        Return, for each such bucket's number, the index of the update that causes the drop.
        """
        new_buckets = [
            (int(indexes[0]), number)
            for number, indexes in indexes_by_bucket.items()
            if number not in self._buckets
        ]
        if not new_buckets:
            return {}
        kept = sorted(self._buckets)  # a heap, with the oldest bucket first
        dropped_at = {}
        for first_index, number in sorted(new_buckets):
            if self._dropped is not None and number <= self._dropped.highest:
                to_drop = number  # it may have lost updates already, so it is never kept
            else:
                heapq.heappush(kept, number)
                if len(kept) <= self.spec.keep:
                    continue
                to_drop = heapq.heappop(kept)
            self._drop(to_drop)
            dropped_at[to_drop] = first_index
        return dropped_at

    def _drop(self, number: int) -> None:
        self._buckets.pop(number, None)
        lowest, highest = self._dropped or (number, number)
        self._dropped = DroppedBuckets(min(lowest, number), max(highest, number))

    def _writable_bucket(self, number: int, all_time: SketchPair) -> Bucket:
        """Return this number's bucket, after creating it if it is new or copying it if shared."""
        bucket = self._buckets.get(number)
        if bucket is None:
            bucket = self._buckets[number] = Bucket(self.spec.empty_bucket(all_time))
        elif bucket.shared:
            bucket = self._buckets[number] = Bucket(bucket.sketch_pair.copy())
        return bucket


def _group_by_bucket(times: Int64s, length_ms: int) -> dict[int, Int64s]:
    """Return the indexes of each bucket's updates, in rising order, by the bucket's number."""
    min_number = int(times.min()) // length_ms
    max_number = int(times.max()) // length_ms
    if min_number == max_number:
        return {min_number: np.arange(len(times))}
    numbers = times // length_ms
    # Narrow integers take a radix sort, which is ten times as fast.
    sort_keys = (numbers - min_number).astype(np.min_scalar_type(max_number - min_number))
    order = np.argsort(sort_keys, kind="stable")
    sorted_numbers = numbers[order]
    group_starts = np.flatnonzero(np.diff(sorted_numbers, prepend=min_number - 1))
    groups = np.split(order, group_starts[1:])
    return dict(zip(sorted_numbers[group_starts].tolist(), groups, strict=True))
