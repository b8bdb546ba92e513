"""Spans of time: their edges, whether rings hold all of them, and the sum of their buckets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from .summaries import SketchPair
from .windows import END_OF_TIME, Bucket, TumblingWindows

_CHANGING = 2  # how many of a span's newest buckets are expected to change between two questions
_REMEMBERED = 2  # sums; movers need two


class TimeRange(NamedTuple):
    """In epoch milliseconds. `until` is excluded."""

    since: int
    until: int

    def aligned(self, length_ms: int) -> "TimeRange":
        """To the edges of the buckets that it touches."""
        return TimeRange(self.since - self.since % length_ms, self.until + -self.until % length_ms)

    @property
    def previous(self) -> "TimeRange":
        return TimeRange(2 * self.since - self.until, self.since)

    def overlaps(self, other: "TimeRange") -> bool:
        return max(self.since, other.since) < min(self.until, other.until)


class TimeCoverage(NamedTuple):
    """What one ring knows of time."""

    kept: TimeRange | None  # from its oldest bucket to its newest
    missing: tuple[TimeRange, ...]  # where it may be without some of its shard's updates

    @classmethod
    def of(cls, windows: TumblingWindows) -> Self:
        def between(first: int, last: int) -> TimeRange:
            return TimeRange(first * windows.spec.length_ms, (last + 1) * windows.spec.length_ms)

        lacking = [TimeRange(0, windows.incomplete_before)] if windows.incomplete_before else []
        lacking += [between(*windows.dropped)] if windows.dropped else []
        if (
            windows.trimmed_at
        ):  # what was deleted is taken to be no newer than the oldest of the rest
            oldest = min([*windows.buckets, *(windows.dropped or ())], default=END_OF_TIME)
            lacking.append(TimeRange(0, min(windows.trimmed_at, between(0, oldest).until)))
        kept = between(min(windows.buckets), max(windows.buckets)) if windows.buckets else None
        return cls(kept, tuple(lacking))


def covers_time_range(reaches: Iterable[TimeCoverage], span: TimeRange) -> bool:
    return not any(span.overlaps(lacking) for reach in reaches for lacking in reach.missing)


def complete_since(reaches: Iterable[TimeCoverage], length_ms: int) -> int:
    """The earliest edge after which no ring lacks anything."""
    latest = max((lacking.until for reach in reaches for lacking in reach.missing), default=0)
    return min(TimeRange(0, latest).aligned(length_ms).until, END_OF_TIME)


class BucketSumCache:
    """Adds buckets up, and remembers the part of a sum that the next question is likely to share.

    Threads may share it: at worst, one works out what another has.
    """

    def __init__(self) -> None:
        self._known: tuple[tuple[object, SketchPair], ...] = ()

    def add_up(
        self, buckets: Sequence[tuple[int, Bucket]], empty: SketchPair, *, tracked: bool
    ) -> SketchPair:
        """Add shared buckets, by number, to `empty`. Unless `tracked`, only their counters."""
        changing = sorted({number for number, _ in buckets})[-_CHANGING:]
        parts = [bucket.sketch_pair for number, bucket in buckets if number in changing]
        if older := [bucket for number, bucket in buckets if number not in changing]:
            parts.append(self._sum_of(older, empty, tracked=tracked))
        return empty.merge_all(parts, tracked=tracked)

    def _sum_of(self, buckets: list[Bucket], empty: SketchPair, *, tracked: bool) -> SketchPair:
        key = frozenset(bucket.serial for bucket in buckets), tracked
        known = dict(self._known)
        if (total := known.pop(key, None)) is None:
            total = empty.empty_copy().merge_all(
                (each.sketch_pair for each in buckets), tracked=tracked
            )
            total.points._thin_out()
        self._known = (*known.items(), (key, total))[-_REMEMBERED:]
        return total
