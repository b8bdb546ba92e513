"""Spans of time: their edges, whether rings hold all of them, and the sum of their buckets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from .summaries import Summaries
from .windows import END_OF_TIME, Bucket, Ring

_CHANGING = 2  # how many of a span's newest buckets are expected to change between two questions
_REMEMBERED = 2  # sums; movers need two


class Span(NamedTuple):
    """In epoch milliseconds. `until` is excluded."""

    since: int
    until: int

    def widened(self, length_ms: int) -> "Span":
        """To the edges of the buckets that it touches."""
        return Span(self.since - self.since % length_ms, self.until + -self.until % length_ms)

    @property
    def previous(self) -> "Span":
        return Span(2 * self.since - self.until, self.since)

    def meets(self, other: "Span") -> bool:
        return max(self.since, other.since) < min(self.until, other.until)


class Reach(NamedTuple):
    """What one ring knows of time."""

    kept: Span | None  # from its oldest bucket to its newest
    lacking: tuple[Span, ...]  # where it may be without some of its shard's updates

    @classmethod
    def of(cls, ring: Ring) -> Self:
        def between(first: int, last: int) -> Span:
            return Span(first * ring.window.length_ms, (last + 1) * ring.window.length_ms)

        lacking = [Span(0, ring.blind_until)] if ring.blind_until else []
        lacking += [between(*ring.dropped)] if ring.dropped else []
        if ring.trimmed_at:  # what was deleted is taken to be no newer than the oldest of the rest
            oldest = min([*ring.buckets, *(ring.dropped or ())], default=END_OF_TIME)
            lacking.append(Span(0, min(ring.trimmed_at, between(0, oldest).until)))
        kept = between(min(ring.buckets), max(ring.buckets)) if ring.buckets else None
        return cls(kept, tuple(lacking))


def holds_all(reaches: Iterable[Reach], span: Span) -> bool:
    return not any(span.meets(lacking) for reach in reaches for lacking in reach.lacking)


def complete_since(reaches: Iterable[Reach], length_ms: int) -> int:
    """The earliest edge after which no ring lacks anything."""
    latest = max((lacking.until for reach in reaches for lacking in reach.lacking), default=0)
    return min(Span(0, latest).widened(length_ms).until, END_OF_TIME)


class Sums:
    """Adds buckets up, and remembers the part of a sum that the next question is likely to share.

    Threads may share it: at worst, one works out what another has.
    """

    def __init__(self) -> None:
        self._known: tuple[tuple[object, Summaries], ...] = ()

    def add_up(
        self, buckets: Sequence[tuple[int, Bucket]], empty: Summaries, *, tracked: bool
    ) -> Summaries:
        """Add shared buckets, by number, to `empty`. Unless `tracked`, only their counters."""
        changing = sorted({number for number, _ in buckets})[-_CHANGING:]
        parts = [bucket.summaries for number, bucket in buckets if number in changing]
        if older := [bucket for number, bucket in buckets if number not in changing]:
            parts.append(self._sum_of(older, empty, tracked=tracked))
        return empty.absorb(parts, tracked=tracked)

    def _sum_of(self, buckets: list[Bucket], empty: Summaries, *, tracked: bool) -> Summaries:
        key = frozenset(bucket.serial for bucket in buckets), tracked
        known = dict(self._known)
        if (total := known.pop(key, None)) is None:
            total = empty.blank().absorb((each.summaries for each in buckets), tracked=tracked)
            total.points._thin_out()
        self._known = (*known.items(), (key, total))[-_REMEMBERED:]
        return total
