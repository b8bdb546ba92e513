"""Time windows: their settings, the times that they cover, and sums of their buckets.

An update belongs to bucket number time // length_ms, where its time is in epoch milliseconds.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, TypeAlias

import msgspec
import numpy as np

from .. import serialization
from ..integers import Int64s
from ..parameters import MAX_CELLS
from .bucket import Bucket
from .sketch_pair import SketchPair

END_OF_TIME = 253_402_300_800_000  # the end of the year 9999; times run from 0 to just below it
NO_TIME = -1  # the time of an update that belongs in no time bucket
MAX_KEEP = 10_000

_MAX_BUCKETS_TO_SCAN = 6  # for more, a sort is faster than a pass over the times for each bucket
_CHANGING_BUCKETS = 2  # how many of a time range's newest buckets may change between two queries
_CACHED_SUMS = 4  # one time range for the top keys, two for the movers, and one for the metrics

Time: TypeAlias = Annotated[
    int, msgspec.Meta(ge=0, le=2 * END_OF_TIME)
]  # a bucket may pass the end
_Width: TypeAlias = Annotated[int, msgspec.Meta(ge=1, le=MAX_CELLS)]


class WindowSpec(serialization.Stored, frozen=True, omit_defaults=True):
    """The settings of the time buckets. Their other parameters are those of the all-time pair."""

    length_ms: Annotated[int, msgspec.Meta(ge=1, le=END_OF_TIME)]
    keep: Annotated[int, msgspec.Meta(ge=1, le=MAX_KEEP)]  # the number of buckets
    time_field: str | None  # None is the record's timestamp
    width: _Width
    range_width: _Width | None
    # How the time field is read. These two are stored only if they are set.
    time_zone: str | None = None
    time_format: str | None = None

    def describe(self) -> dict[str, object]:
        """Return every setting that two totals must share for their buckets to be added."""
        settings: dict[str, object] = {
            "window_ms": self.length_ms,
            "time_field": self.time_field,
            "window_width": self.width,
            "window_range_width": self.range_width,
        }
        # A commit stores a checksum of the result, so a setting that is not used adds no key.
        if self.time_zone is not None:
            settings["time_zone"] = self.time_zone
        if self.time_format is not None:
            settings["time_format"] = self.time_format
        return settings

    def empty_bucket(self, all_time: SketchPair) -> SketchPair:
        """Return the sketches of a new bucket, for a total with this all-time pair."""
        empty = all_time.empty_copy(self.width, self.range_width)
        if empty.groups is not None:
            empty.groups.is_time_bucket = True
        return empty

    def bucket_bytes(self, all_time: SketchPair) -> int:
        """Return the most memory that one bucket's counters can take."""
        return all_time.nbytes_at(self.width, self.range_width)

    def time_range(self, first_bucket: int, last_bucket: int) -> "TimeRange":
        return TimeRange(first_bucket * self.length_ms, (last_bucket + 1) * self.length_ms)


class DroppedBuckets(NamedTuple):
    """The lowest and the highest number of a bucket that has had an update and is not kept."""

    lowest: Time
    highest: Time


class TimeRange(NamedTuple):
    """The times from `since` up to but not including `until`, in epoch milliseconds."""

    since: Time
    until: Time

    def aligned(self, length_ms: int) -> "TimeRange":
        """Widen the range to the edges of the buckets that it touches."""
        since = self.since - self.since % length_ms
        until = self.until + (-self.until) % length_ms
        return TimeRange(since, until)

    @property
    def previous(self) -> "TimeRange":
        """The range of the same length that ends where this one starts."""
        length = self.until - self.since
        return TimeRange(self.since - length, self.since)

    def overlaps(self, other: "TimeRange") -> bool:
        return max(self.since, other.since) < min(self.until, other.until)


def group_by_bucket(times: Int64s, length_ms: int) -> dict[int, Int64s | slice]:
    """Return the indexes of each bucket's updates, in rising order, by the bucket's number.

    Consecutive indexes come as a slice. The buckets are in the order of their first updates.
    """
    min_number = int(times.min()) // length_ms
    max_number = int(times.max()) // length_ms
    if min_number == max_number:
        return {} if min_number == NO_TIME else {min_number: slice(0, len(times))}
    if max_number - min_number < _MAX_BUCKETS_TO_SCAN:
        groups = [
            (start // length_ms, np.flatnonzero((times >= start) & (times < start + length_ms)))
            for start in range(min_number * length_ms, (max_number + 1) * length_ms, length_ms)
        ]
    else:
        numbers = times // length_ms
        # Narrow integers take a radix sort, which is ten times as fast.
        sort_keys = (numbers - min_number).astype(np.min_scalar_type(max_number - min_number))
        order = np.argsort(sort_keys, kind="stable")
        sorted_numbers = numbers[order]
        starts = np.flatnonzero(np.diff(sorted_numbers, prepend=min_number - 1))
        groups = list(
            zip(sorted_numbers[starts].tolist(), np.split(order, starts[1:]), strict=True)
        )
    # -1 // length_ms is -1, so NO_TIME is a number too.
    groups = [(number, indexes) for number, indexes in groups if number != NO_TIME and len(indexes)]
    groups.sort(key=lambda group: int(group[1][0]))
    return {number: _as_slice_if_consecutive(indexes) for number, indexes in groups}


def _as_slice_if_consecutive(indexes: Int64s) -> Int64s | slice:
    """Return rising indexes as a slice if they can be one, since that selects without a copy."""
    start = int(indexes[0])
    stop = int(indexes[-1]) + 1
    return slice(start, stop) if stop - start == len(indexes) else indexes


class BucketSumCache:
    """Adds buckets up, and caches the sum of the older ones, which the next query probably needs.

    Threads may share it: at worst, one computes a sum that another already has.
    """

    def __init__(self) -> None:
        # (key, sum) pairs, the least recently used first. The tuple is replaced whole.
        self._entries: tuple[tuple[object, SketchPair], ...] = ()

    def add_up(self, buckets: Sequence[Bucket], empty: SketchPair, *, tracked: bool) -> SketchPair:
        """Add the buckets, which are in order of time, to `empty`, and return it.

        Unless `tracked`, only the counters are added, and not the candidates or the audit samples.
        """
        parts = [bucket.sketch_pair for bucket in buckets[-_CHANGING_BUCKETS:]]
        if older := buckets[:-_CHANGING_BUCKETS]:
            parts.append(self._cached_sum(older, empty, tracked=tracked))
        return empty.merge_all(parts, tracked=tracked)

    def _cached_sum(
        self, buckets: Sequence[Bucket], empty: SketchPair, *, tracked: bool
    ) -> SketchPair:
        revisions = tuple(bucket.revision for bucket in buckets)
        entries = dict(self._entries)
        key = (revisions, tracked or (revisions, True) in entries)  # a tracked sum serves both
        total = entries.pop(key, None)
        if total is None:
            total = empty.empty_copy()
            total.merge_all((bucket.sketch_pair for bucket in buckets), tracked=tracked)
            total.deduplicate_candidates()
        entries[key] = total
        self._entries = tuple(entries.items())[-_CACHED_SUMS:]
        return total
