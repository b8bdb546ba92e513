"""Time buckets: a ring of summaries beside a shard's all-time ones.

Bucket n has the updates whose time, in epoch milliseconds, divided by the window's length gives n.

Invariant: a ring has the `keep` highest numbers that it has ever seen, and each of those buckets
has every update of its time. So what it holds depends on no clock, order or batch.

Spans of time: their edges, whether rings hold all of them, and the sum of their buckets.
"""

import heapq
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np

from .. import serialization
from ..errors import SketchError
from ..inputs.update_buffer import RawKeys, UpdateBuffer
from ..integers import Int64s
from ..parameters import CELL_BYTES, MAX_CELLS
from .sketch_pair import SketchPair

END_OF_TIME = 253_402_300_800_000  # the end of the year 9999; times run from 0 to just below it
NO_TIME = -1  # of an update that belongs to no span
MAX_KEEP = 10_000

_Width = Annotated[int, msgspec.Meta(ge=1, le=MAX_CELLS)]
_serials = itertools.count()


class WindowSpec(serialization.Stored, frozen=True):
    """A bucket's other parameters are those of the all-time summaries."""

    length_ms: Annotated[int, msgspec.Meta(ge=1, le=END_OF_TIME)]
    keep: Annotated[int, msgspec.Meta(ge=1, le=MAX_KEEP)]
    time_field: str | None  # None is the record's timestamp
    width: _Width
    range_width: _Width | None

    def describe(self) -> dict[str, object]:
        """Everything that two rings must share for their buckets to be added."""
        return {
            "window_ms": self.length_ms,
            "time_field": self.time_field,
            "window_width": self.width,
            "window_range_width": self.range_width,
        }

    def empty_bucket(self, all_time: SketchPair) -> SketchPair:
        return all_time.empty_copy(self.width, self.range_width)

    def bucket_bytes(self, all_time: SketchPair) -> int:
        """Of its counters."""
        parts = (all_time.points, self.width), (all_time.ranges, self.range_width)
        return CELL_BYTES * sum(part._parameters_at(width).cells for part, width in parts if part)


@dataclass(eq=False)
class Bucket:
    """Once it is `shared`, its summaries never change: the ring writes to a copy."""

    sketch_pair: SketchPair
    revision: int = 0  # how many updates its shard had, just after this bucket's latest
    shared: bool = False
    checksum: str | None = None  # of its bytes, once they are from a store or bound for one
    serial: int = field(default_factory=lambda: next(_serials))


@dataclass
class _BufferedUpdates:
    """Updates wait, so that a stream which touches many buckets visits each of them seldom."""

    all_time: SketchPair
    before: int  # the shard's updates, ahead of these
    buffer: UpdateBuffer = field(default_factory=UpdateBuffer)


class TumblingWindows:
    """Not safe to use from two threads, even to read. Its copies are."""

    def __init__(self, window: WindowSpec, blind_until: int = 0) -> None:
        self.spec = window
        self.incomplete_before = (
            blind_until  # updates from before this time may never have come here
        )
        self.trimmed_at = 0  # when its partition was first read, if its start was gone by then
        self._buckets: dict[int, Bucket] = {}
        self._dropped: tuple[int, int] | None = None
        self._late = 0
        self._waiting: _BufferedUpdates | None = None
        self._torn = False

    @classmethod
    def from_buckets(
        cls,
        window: WindowSpec,
        buckets: dict[int, Bucket],
        dropped: tuple[int, int] | None,
    ) -> Self:
        windows = cls(window)
        windows._buckets, windows._dropped = buckets, dropped
        for bucket in buckets.values():
            bucket.shared = True
        return windows

    @property
    def buckets(self) -> dict[int, Bucket]:
        """By number, in no order."""
        return self._settled()._buckets

    @property
    def dropped(self) -> tuple[int, int] | None:
        """The lowest and the highest number that has had an update and is not kept."""
        return self._settled()._dropped

    @property
    def late(self) -> int:
        """The updates that came after their bucket's turn, since this ring was made or loaded."""
        return self._settled()._late

    def add(
        self,
        all_time: SketchPair,
        key_hashes: Int64s,
        deltas: Int64s,
        raw_keys: RawKeys,
        times: Int64s,
    ) -> None:
        """`all_time` has just taken these updates, so no bucket can refuse them."""
        if not len(key_hashes):
            return
        if self._waiting is None:
            self._waiting = _BufferedUpdates(all_time, all_time.points.updates - len(key_hashes))
        self._waiting.buffer.add(key_hashes, deltas, raw_keys, times)
        if self._waiting.buffer.full:
            self._settled()

    def copy(self) -> Self:
        """It costs no counters until one of the two changes a bucket."""
        twin = self.from_buckets(self.spec, dict(self.buckets), self._dropped)
        twin.incomplete_before, twin.trimmed_at = self.incomplete_before, self.trimmed_at
        twin._late = self._late
        return twin

    def set_keep(self, count: int) -> None:
        """Keep so many buckets from now on. Those that were dropped do not come back."""
        self.spec = msgspec.structs.replace(self.spec, keep=count)
        for number in sorted(self.buckets)[:-count]:
            self._drop(number)

    def _settled(self) -> Self:
        if self._torn:
            raise SketchError("the time buckets are unusable after an earlier failure")
        if self._waiting is not None:
            waiting, self._waiting, self._torn = self._waiting, None, True
            self._take_in(waiting)
            self._torn = False
        return self

    def _take_in(self, waiting: _BufferedUpdates) -> None:
        key_hashes, deltas, names, times = waiting.buffer.concatenate()
        assert times is not None
        groups = _places_by_number(times, self.spec.length_ms)
        groups.pop(NO_TIME, None)  # which is also its number
        closed_at = self._make_room(groups)
        for number, places in groups.items():
            if number in closed_at:
                self._late += len(places) - int(places.searchsorted(closed_at[number]))
                continue
            first, end = int(places[0]), int(places[-1]) + 1
            its = slice(first, end) if end - first == len(places) else places
            bucket = self._writable(number, waiting.all_time)
            bucket.sketch_pair.add(key_hashes[its], deltas[its], names.pick(its))
            bucket.revision = waiting.before + end

    def _make_room(self, groups: dict[int, Int64s]) -> dict[int, int]:
        """Drop what one update at a time would drop. Return each such number, and at what place."""
        newcomers = [(int(places[0]), n) for n, places in groups.items() if n not in self._buckets]
        kept, closed_at = sorted(self._buckets) if newcomers else [], {}
        for place, number in sorted(newcomers):
            if self._dropped is None or number > self._dropped[1]:
                heapq.heappush(kept, number)
                if len(kept) <= self.spec.keep:
                    continue
                number = heapq.heappop(kept)
            self._drop(number)
            closed_at[number] = place
        return closed_at

    def _drop(self, number: int) -> None:
        self._buckets.pop(number, None)
        lowest, highest = self._dropped or (number, number)
        self._dropped = min(lowest, number), max(highest, number)

    def _writable(self, number: int, all_time: SketchPair) -> Bucket:
        bucket = self._buckets.get(number)
        if bucket is None:
            bucket = self._buckets[number] = Bucket(self.spec.empty_bucket(all_time))
        elif bucket.shared:
            bucket = self._buckets[number] = Bucket(bucket.sketch_pair.copy())
        return bucket


def _places_by_number(times: Int64s, length_ms: int) -> dict[int, Int64s]:
    """Each bucket's places, in rising order."""
    least, most = int(times.min()) // length_ms, int(times.max()) // length_ms
    if least == most:
        return {least: np.arange(len(times))}
    numbers = times // length_ms
    # Narrow integers take a radix sort, which is ten times as fast.
    rises = (numbers - least).astype(np.min_scalar_type(most - least))
    order = np.argsort(rises, kind="stable")
    ordered = numbers[order]
    starts = np.flatnonzero(np.diff(ordered, prepend=least - 1))
    return dict(zip(ordered[starts].tolist(), np.split(order, starts[1:]), strict=True))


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
