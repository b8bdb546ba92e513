"""The time buckets of `ksketch demo FILE`, and the exact count of the span that it asks about."""

from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

from sketch_core.worker_api import TimeRange

from ...settings.model import DEFAULT_KEEP
from ..datafile.numbers import Number
from ..datafile.row_times import bucket_count, choose_window_ms
from ..datafile.rows import Row


class DemoWindows(NamedTuple):
    """The window settings for a file, and a span of whole buckets that the worker will keep."""

    length_ms: int
    keep: int
    span: TimeRange

    @classmethod
    def for_times(cls, times: TimeRange, length_ms: int | None) -> Self:
        """Plan for rows of these times. The span is the later half of the buckets that are kept."""
        length_ms = length_ms or choose_window_ms(times)
        keep = min(bucket_count(times, length_ms), DEFAULT_KEEP)
        until = times.aligned(length_ms).until
        since = until - (keep + 1) // 2 * length_ms
        return cls(length_ms, keep, TimeRange(since, until))


class SpanCount(NamedTuple):
    """The exact count of the updates in a span."""

    updates: int
    total: Number
    key_totals: dict[bytes, Number]


def count_span(rows: Iterable[Row], span: TimeRange, keys: Collection[bytes]) -> SpanCount:
    """Count the rows whose time is in the span: all of them together, and those of each key."""
    updates = 0
    total: Number = 0
    key_totals: dict[bytes, Number] = dict.fromkeys(keys, 0)
    for _, key, delta, time in rows:
        if time is not None and span.since <= time < span.until:
            updates += 1
            total += delta
            if key in key_totals:
                key_totals[key] += delta
    return SpanCount(updates, total, key_totals)
