"""A total: all that one sketch has counted, in all partitions, with the positions that it covers.

Invariant: the counters and the audit samples are a pure function of the records before those
positions. The total keeps the `keep` highest bucket numbers that it has seen, and each of those
buckets has every update of its time. So what it holds depends on no clock, and on neither the order
of the updates nor the workers that counted them. (After damage, until the lost commits have been
counted again, it may have fewer buckets and a smaller sample. Those are still exact.)
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Annotated, Self, TypeAlias

import msgspec

from .. import serialization
from ..errors import SnapshotError
from ..serialization import Count
from .bucket import Bucket, StoredBucket
from .partitions import PartitionState, TopicPartition
from .sketch_pair import SketchPair
from .windows import END_OF_TIME, DroppedBuckets, TimeRange, WindowSpec

LOG_FORMAT_VERSION = 3  # the first format version with totals and commits
ALL_TIME = -1  # the number of the bucket that has every update

_TOTALS_BETWEEN_DEDUPLICATIONS = 16
_KEY_PARTS = re.compile(r"[1-9][0-9]{0,2}")

BucketNumber: TypeAlias = Annotated[int, msgspec.Meta(ge=ALL_TIME, le=END_OF_TIME)]


class _StoredTotal(serialization.Stored, frozen=True):
    """The body of a total's snapshot. `Total` explains the fields."""

    sketch: str
    decoding: dict[str, str]
    window: WindowSpec | None
    dropped: DroppedBuckets | None
    upgraded_at_ms: Count | None
    partitions: list[tuple[TopicPartition, PartitionState]]
    buckets: list[tuple[BucketNumber, StoredBucket]]  # empty in a base, which stores them apart


@dataclass
class Total:
    """One sketch's buckets, and the state of each partition that they cover."""

    sketch: str
    decoding: dict[str, str]  # the settings by which records became updates
    buckets: dict[int, Bucket]  # by number, in no order. ALL_TIME is always there
    window: WindowSpec | None = None
    dropped: DroppedBuckets | None = None
    partitions: dict[TopicPartition, PartitionState] = field(default_factory=dict)
    upgraded_at_ms: int | None = None  # when it was made from snapshots of format 1 or 2

    @property
    def all_time(self) -> SketchPair:
        return self.buckets[ALL_TIME].sketch_pair

    @property
    def key_parts(self) -> int:
        """The number of parts in each key, which is 1 unless the keys are composite."""
        return int(self.decoding.get("key_parts", "1"))

    @property
    def time_buckets(self) -> list[int]:
        """The numbers of the time buckets, the oldest first."""
        return sorted(self.buckets)[1:]

    @property
    def used_bytes(self) -> int:
        """The memory that the counters of all buckets take now."""
        return sum(bucket.sketch_pair.used_bytes for bucket in self.buckets.values())

    @property
    def nbytes(self) -> int:
        """The most memory that the counters can take, once there are `keep` time buckets."""
        window = self.window
        time_buckets = window.keep * window.bucket_bytes(self.all_time) if window else 0
        return self.all_time.nbytes + time_buckets

    @property
    def kept_times(self) -> TimeRange | None:
        """The times from the oldest time bucket to the newest, or None if there is none."""
        numbers = self.time_buckets
        return self.window.time_range(numbers[0], numbers[-1]) if self.window and numbers else None

    @property
    def missing_times(self) -> set[TimeRange]:
        """The times for which the time buckets may be missing some updates."""
        missing = set()
        if self.window and self.dropped:
            missing.add(self.window.time_range(*self.dropped))
        for state in self.partitions.values():
            missing.update(state.missing_times)
            if state.trimmed_before:
                missing.add(TimeRange(0, state.trimmed_before))
        return missing

    def describe(self) -> dict[str, object]:
        """Return every setting that decides what the all-time counters mean."""
        return self.decoding | self.all_time.describe()

    def difference(self, other: Self) -> tuple[str, object, object] | None:
        """Return a setting in which the two differ, with this total's value and the other's.

        The window settings are compared only if both totals have them.
        """
        ours = self.describe()
        theirs = other.describe()
        if self.window and other.window:
            ours |= self.window.describe()
            theirs |= other.window.describe()
        for name in theirs | ours:
            if ours.get(name) != theirs.get(name):
                return name, ours.get(name), theirs.get(name)
        return None

    def bucket_settings(self, number: int) -> dict[str, object] | None:
        """Return the `describe()` of this number's sketches, or None if it can have no bucket."""
        settings = self.all_time.describe()
        if number == ALL_TIME:
            return settings
        if self.window is None or number * self.window.length_ms >= END_OF_TIME:
            return None
        return settings | {"width": self.window.width, "range_width": self.window.range_width}

    def shallow_copy(self) -> Self:
        """Return a total with its own lists of buckets and partitions. The buckets are shared."""
        return replace(self, buckets=dict(self.buckets), partitions=dict(self.partitions))

    # Changing the buckets.

    def writable(self, number: int) -> Bucket:
        """Return a bucket that may be changed: a copy of it, if a query is reading it."""
        bucket = self.buckets[number]
        if bucket.readers:
            bucket = self.buckets[number] = bucket.copy()
        return bucket

    def open_bucket(self, number: int) -> bool:
        """Create this bucket if it is new, and drop the oldest. Return whether it is kept."""
        if number in self.buckets:
            return True
        assert self.window is not None
        if self.dropped is not None and number <= self.dropped.highest:
            self.drop(number, number)  # it may have lost updates already, so it is never kept
            return False
        if surplus := sorted([*self.time_buckets, number])[: -self.window.keep]:
            self.drop(surplus[0], surplus[-1])
            if number in surplus:
                return False
        self.buckets[number] = Bucket(self.window.empty_bucket(self.all_time))
        return True

    def shrink_older_buckets(self, numbers: Iterable[int]) -> None:
        """Shrink those of these buckets that are older than the newest. They get few updates."""
        newest = max(self.buckets)
        for number in numbers:
            if ALL_TIME < number < newest:
                self.buckets[number].shrink()

    def drop(self, lowest: int, highest: int) -> None:
        """Record that these time buckets have lost updates, and drop them and all older ones."""
        earlier = self.dropped or DroppedBuckets(lowest, highest)
        if highest > earlier.highest or self.dropped is None:
            for number in self.time_buckets:
                if number <= highest:
                    del self.buckets[number]
                    lowest = min(lowest, number)
        self.dropped = DroppedBuckets(min(earlier.lowest, lowest), max(earlier.highest, highest))

    def reset_windows(self, window: WindowSpec | None) -> None:
        """Discard all time buckets, and go on with these window settings."""
        self.buckets = {ALL_TIME: self.buckets[ALL_TIME]}
        self.window = window
        self.dropped = None
        self.partitions = {p: state.without_buckets() for p, state in self.partitions.items()}

    # The stored form.

    def to_bytes(self, *, with_buckets: bool = True) -> bytes:
        buckets = sorted(self.buckets.items()) if with_buckets else []
        stored = _StoredTotal(
            self.sketch,
            dict(sorted(self.decoding.items())),
            self.window,
            self.dropped,
            self.upgraded_at_ms,
            sorted(self.partitions.items()),
            [(number, bucket.store()) for number, bucket in buckets],
        )
        return serialization.encode_snapshot("total", stored, LOG_FORMAT_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes, buckets: dict[int, Bucket] | None = None) -> Self:
        """Load a total. If its snapshot has no buckets, as in a base, pass those too."""
        stored = serialization.decode_snapshot(data, "total", _StoredTotal)
        if buckets is None:
            buckets = {number: Bucket.load(bucket) for number, bucket in stored.buckets}
        if ALL_TIME not in buckets:
            raise SnapshotError("its counters are stored apart; name the checkpoint folder")
        total = cls(
            stored.sketch,
            stored.decoding,
            buckets,
            stored.window,
            stored.dropped,
            dict(stored.partitions),
            stored.upgraded_at_ms,
        )
        total.check()
        return total

    def check(self) -> None:
        """Raise SnapshotError if no stream could have produced this total."""
        if sum(state.updates for state in self.partitions.values()) != self.all_time.points.updates:
            raise SnapshotError("the snapshot is invalid: its partitions do not fit its sketch")
        if not _KEY_PARTS.fullmatch(self.decoding.get("key_parts", "1")):
            raise SnapshotError("the snapshot is invalid: its key_parts is not from 1 to 999")
        if self.key_parts > 1 and self.all_time.points.key_type != "text":
            raise SnapshotError("the snapshot is invalid: its composite keys are not text")
        time_buckets = [self.buckets[number].sketch_pair.sums for number in self.time_buckets]
        is_valid = all(
            bucket.sketch_pair.describe() == self.bucket_settings(number)
            for number, bucket in self.buckets.items()
        )
        is_valid &= sums_fit(time_buckets, self.all_time.sums)
        if self.window is not None:
            is_valid &= (self.window.range_width is None) == (self.all_time.ranges is None)
        if self.dropped is not None:
            oldest_kept = min(self.time_buckets, default=END_OF_TIME)
            is_valid &= self.dropped.lowest <= self.dropped.highest < oldest_kept
        if not is_valid:
            raise SnapshotError("the snapshot is invalid: its time buckets do not fit its sketch")


def sums_fit(time_buckets: list[tuple[int, int, int]], all_time: tuple[int, int, int]) -> bool:
    """Return whether each time bucket has an update, and together no more than all time has."""
    if not all(updates for updates, _, _ in time_buckets):
        return False
    return all(sum(sums[index] for sums in time_buckets) <= all_time[index] for index in range(3))


def add_totals(totals: Iterable[Total]) -> Total | None:
    """Add up totals that have the same settings and no partition in common. None if there are none.

    The sum keeps every time bucket until it opens a new one, and nearly every candidate until its
    next update. So it answers as the separate totals did.
    """
    result = None
    for count, total in enumerate(totals, 1):
        if result is None:
            result = Total(total.sketch, total.decoding, {}, total.window)
        if total.window and not result.window:
            result.window = total.window
            result.partitions = {p: s.without_buckets() for p, s in result.partitions.items()}
        result.partitions |= _states_for_sum(total, has_window=result.window is not None)
        for number, bucket in total.buckets.items():
            if number in result.buckets:
                result.buckets[number].sketch_pair.merge(bucket.sketch_pair)
            else:
                result.buckets[number] = bucket.copy()
        if count % _TOTALS_BETWEEN_DEDUPLICATIONS == 0:
            for bucket in result.buckets.values():
                bucket.sketch_pair.deduplicate_candidates()
    return result


def _states_for_sum(total: Total, *, has_window: bool) -> dict[TopicPartition, PartitionState]:
    """Return the total's partitions, each with all the times that its buckets are missing."""
    states = {}
    for partition, state in total.partitions.items():
        if has_window and not total.window:
            state = state.without_buckets()
        elif total.window and total.dropped:
            missing_times = (*state.missing_times, total.window.time_range(*total.dropped))
            state = msgspec.structs.replace(state, missing_times=missing_times)
        states[partition] = state
    return states
