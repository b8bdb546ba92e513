"""Queries over a time range: whether the time buckets cover it, and the sum of those buckets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from .sketch_pair import SketchPair
from .windows import END_OF_TIME, Bucket, TumblingWindows

_CHANGING_BUCKETS = 2  # how many of a time range's newest buckets may change between two queries
_CACHED_SUMS = 2  # a query for movers compares two time ranges


class TimeRange(NamedTuple):
    """The times from `since` up to but not including `until`, in epoch milliseconds."""

    since: int
    until: int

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


class TimeCoverage(NamedTuple):
    """The times that one shard's buckets cover, and those for which they may be incomplete."""

    kept: TimeRange | None  # from the oldest bucket to the newest
    missing: tuple[TimeRange, ...]  # where the buckets may be missing some of the shard's updates

    @classmethod
    def of(cls, windows: TumblingWindows) -> Self:
        """Work out the coverage of one shard's windows."""
        length_ms = windows.spec.length_ms

        def time_range_of(first_bucket: int, last_bucket: int) -> TimeRange:
            return TimeRange(first_bucket * length_ms, (last_bucket + 1) * length_ms)

        dropped = windows.dropped
        numbers = list(windows.buckets)
        missing = []
        if windows.incomplete_before:
            missing.append(TimeRange(0, windows.incomplete_before))
        if dropped is not None:
            missing.append(time_range_of(dropped.lowest, dropped.highest))
        if windows.trimmed_at:
            # Records that retention deleted are taken to be no newer than the oldest bucket seen.
            seen = numbers if dropped is None else [*numbers, dropped.lowest]
            end_of_oldest = (min(seen, default=END_OF_TIME) + 1) * length_ms
            missing.append(TimeRange(0, min(windows.trimmed_at, end_of_oldest)))
        kept = time_range_of(min(numbers), max(numbers)) if numbers else None
        return cls(kept, tuple(missing))


def covers_time_range(coverages: Iterable[TimeCoverage], time_range: TimeRange) -> bool:
    """Return whether every shard's buckets have all of its updates in this time range."""
    return not any(
        time_range.overlaps(missing) for coverage in coverages for missing in coverage.missing
    )


def complete_since(coverages: Iterable[TimeCoverage], length_ms: int) -> int:
    """Return the earliest bucket edge after which no shard's buckets are missing an update."""
    ends = (missing.until for coverage in coverages for missing in coverage.missing)
    incomplete = TimeRange(0, max(ends, default=0))
    return min(incomplete.aligned(length_ms).until, END_OF_TIME)


class BucketSumCache:
    """Adds buckets up, and caches the sum of the older ones, which the next query probably needs.

    Threads may share it: at worst, one computes a sum that another already has.
    """

    def __init__(self) -> None:
        # (key, sum) pairs, the least recently used first. The tuple is replaced whole.
        self._entries: tuple[tuple[object, SketchPair], ...] = ()

    def add_up(
        self, buckets: Sequence[tuple[int, Bucket]], empty: SketchPair, *, tracked: bool
    ) -> SketchPair:
        """Add the (number, bucket) pairs to `empty`, and return it. Each bucket must be `shared`.

        Unless `tracked`, only the counters are added, and not the candidates or the audit samples.
        """
        newest_numbers = sorted({number for number, _ in buckets})[-_CHANGING_BUCKETS:]
        parts = [bucket.sketch_pair for number, bucket in buckets if number in newest_numbers]
        older = [bucket for number, bucket in buckets if number not in newest_numbers]
        if older:
            parts.append(self._cached_sum(older, empty, tracked=tracked))
        return empty.merge_all(parts, tracked=tracked)

    def _cached_sum(self, buckets: list[Bucket], empty: SketchPair, *, tracked: bool) -> SketchPair:
        """Return the buckets' sum. A shared bucket never changes, so its serial identifies it."""
        key = (frozenset(bucket.serial for bucket in buckets), tracked)
        entries = dict(self._entries)
        total = entries.pop(key, None)
        if total is None:
            total = empty.empty_copy()
            total.merge_all((bucket.sketch_pair for bucket in buckets), tracked=tracked)
            total.deduplicate_candidates()
        entries[key] = total
        self._entries = tuple(entries.items())[-_CACHED_SUMS:]
        return total
