"""The `history` of a `point` or `range` request: each result's total in each time bucket.

Every bucket is queried by itself, so an entry equals the reply for just that bucket's time range.
"""

from sketch_core.worker_api import TimeRange, forget_calibration

from ..errors import QueryError
from .operations import run_operation
from .protocol import (
    MAX_HISTORY_BUCKETS,
    MAX_HISTORY_OF_KEYS,
    MAX_HISTORY_OF_RANGES,
    Document,
    Point,
    Range,
)
from .time_range import bucket_length_ms
from .view import View


def histories(
    request: Point | Range, view: View, time_range: TimeRange | None
) -> list[list[Document]]:
    """Return the history of each key or key range in the request, the oldest bucket first.

    It covers the buckets that begin in the time range, or all that are kept if that is None.
    """
    length_ms = bucket_length_ms(view)
    numbers = view.total.time_buckets if time_range is None else view.bucket_numbers(time_range)
    count = len(request.keys if isinstance(request, Point) else request.ranges)
    _check_size(request, count, len(numbers))
    missing_times = view.total.missing_times
    entries: list[list[Document]] = [[] for _ in range(count)]
    for number in numbers if count else ():
        times = TimeRange(number * length_ms, (number + 1) * length_ms)
        flags = {"complete": False} if any(map(times.overlaps, missing_times)) else {}
        sketch_pair = view.total.buckets[number].sketch_pair
        body = run_operation(request, sketch_pair, view.total.key_parts)
        if sketch_pair.ranges is not None:  # its calibration can take more memory than its counters
            forget_calibration(sketch_pair.ranges)
        for history, result in zip(entries, body["results"], strict=True):
            interval = {name: result[name] for name in ("estimate", "low", "high")}
            history.append({**times._asdict(), **interval, **flags})
    return entries


def _check_size(request: Point | Range, count: int, bucket_count: int) -> None:
    """Reject a history with too many entries, before any of them is estimated."""
    noun = "keys" if isinstance(request, Point) else "ranges"
    limit = MAX_HISTORY_OF_KEYS if isinstance(request, Point) else MAX_HISTORY_OF_RANGES
    if count * bucket_count > limit:
        raise QueryError(
            "too_large",
            f"a history can have {limit:,} {noun} times buckets, and this one has {count:,} times "
            f"{bucket_count:,}; ask for fewer {noun}, or for a shorter time range",
        )
    if bucket_count > MAX_HISTORY_BUCKETS:
        raise QueryError(
            "too_large",
            f"a history can cover {MAX_HISTORY_BUCKETS:,} buckets, and this one covers "
            f"{bucket_count:,}; ask for a shorter time range",
        )
