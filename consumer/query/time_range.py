"""A request's time range: how it is parsed, which time buckets answer it, and how it is reported.

`requested_time_range` reads `last`, `since` and `until` when the request arrives. Only whole
buckets can be added up, so `align_to_buckets` then moves both ends to the buckets' edges. The reply
gives the aligned range as `span`. All times are epoch milliseconds.
"""

import re
from contextlib import suppress
from datetime import datetime

from sketch_core.worker_api import END_OF_TIME, TimeRange, excerpt

from ..errors import QueryError, SettingsError
from ..settings.values import epoch_ms, format_duration_ms, format_time, parse_duration_ms
from .protocol import Document, Movers, Request
from .view import View

_LOOKS_LIKE_SECONDS = range(10**9, 10**10)  # as milliseconds, early 1970
_LOOKS_LIKE_A_DATE = re.compile(r"(19|20)[0-9]{2}([01][0-9]([0-3][0-9])?)?")
_MAX_TIME_MS = END_OF_TIME + 2 * 86_400_000  # a UTC offset or the last bucket may pass the end


def requested_time_range(request: Request, now_ms: int) -> TimeRange | None:
    """Return the time range that the request names, or None if it is about all time."""
    if request.last is not None:
        if request.since is not None or request.until is not None:
            raise QueryError("bad_request", "give either last, or since and until")
        try:
            return TimeRange(now_ms - parse_duration_ms("last", request.last), now_ms)
        except SettingsError as error:
            raise QueryError("bad_request", str(error)) from None
    if request.since is None and isinstance(request, Movers):
        raise QueryError(
            "bad_request",
            "movers compares a time range with the one before it; give last, or since",
        )
    if request.since is None and request.until is None:
        return None
    since = 0 if request.since is None else _parse_time("since", request.since)
    until = now_ms if request.until in {None, "now"} else _parse_time("until", request.until)
    if since >= until:
        end = "now; give until too" if request.until is None else f"until ({format_time(until)})"
        raise QueryError("bad_request", f"since ({format_time(since)}) must be before {end}")
    return TimeRange(since, until)


def align_to_buckets(request: Request, requested: TimeRange, views: list[View]) -> TimeRange:
    """Return the time range that is answered: the requested one, in whole time buckets."""
    lengths = {bucket_length_ms(view) for view in views}
    if len(lengths) > 1:
        windows = " and ".join(map(format_duration_ms, sorted(lengths)))
        raise QueryError(
            "refused", f"the sketches' windows are {windows}; a time range needs them to be equal"
        )
    (length_ms,) = lengths
    if request.until not in {None, "now"}:
        return requested.aligned(length_ms)
    if request.until == "now" or not isinstance(request, Movers):
        # The range ends now, and includes the current millisecond.
        return TimeRange(requested.since, requested.until + 1).aligned(length_ms)

    # By default `movers` leaves out the current bucket. It is only partly filled, so every key
    # would seem to have dropped.
    unfinished_ms = requested.until % length_ms
    since = requested.since
    if request.last is not None:
        since -= unfinished_ms  # so that the range keeps its length
    aligned = TimeRange(since, requested.until - unfinished_ms).aligned(length_ms)
    if aligned.since == aligned.until:
        raise QueryError(
            "refused",
            "no bucket has ended since then; give until as now, to include the current bucket",
        )
    return aligned


def describe_time_range(time_range: TimeRange, views: list[View]) -> Document:
    """Return a reply's `span`: the range's ends, and whether the buckets have all its updates."""
    missing = {each for view in views for each in view.total.missing_times}
    complete = not any(map(time_range.overlaps, missing))
    fields: Document = {**time_range._asdict(), "complete": complete}
    if not complete:
        fields["complete_since"] = _complete_since(missing, bucket_length_ms(views[0]))
    return fields


def describe_windows(view: View) -> Document:
    """Return the fields of `info` about the sketch's time buckets, or {} if it keeps none."""
    spec = view.total.window
    if spec is None:
        return {}
    kept = view.total.kept_times
    return {
        "window": format_duration_ms(spec.length_ms),
        "keep": spec.keep,
        "time_field": spec.time_field,
        "window_width": spec.width,
        "kept_since": kept.since if kept else None,
        "kept_until": kept.until if kept else None,
        "complete_since": _complete_since(view.total.missing_times, spec.length_ms) or None,
    }


def _complete_since(missing: set[TimeRange], length_ms: int) -> int:
    """Return the earliest bucket edge after which no bucket is missing an update."""
    incomplete = TimeRange(0, max((each.until for each in missing), default=0))
    return min(incomplete.aligned(length_ms).until, END_OF_TIME)


def bucket_length_ms(view: View) -> int:
    """Return the length of the sketch's time buckets, or reject the request if it keeps none."""
    if view.total.window is None:
        raise QueryError(
            "refused",
            f"sketch {view.sketch} keeps no time buckets; run it with a window, like --window 1m",
        )
    return view.total.window.length_ms


def _parse_time(field: str, value: int | str) -> int:
    """Parse epoch milliseconds or an ISO 8601 time."""
    time_ms = None
    if isinstance(value, int) or re.fullmatch(r"[0-9]{1,20}", value):
        if not _is_probably_not_milliseconds(int(value)):
            time_ms = int(value)
    else:
        with suppress(ValueError):
            time_ms = epoch_ms(datetime.fromisoformat(value.strip()))
    if time_ms is None or abs(time_ms) > _MAX_TIME_MS:
        raise QueryError(
            "bad_request",
            f"{field} must be a time like 2026-01-31T09:00:00Z, or epoch milliseconds "
            f"(13 digits), not {excerpt(value)}",
        )
    return time_ms


def _is_probably_not_milliseconds(number: int) -> bool:
    """Tell whether a number was more likely meant as epoch seconds, or as a date like 20260131."""
    if number in _LOOKS_LIKE_SECONDS:
        return True
    is_whole_second = number % 1000 == 0
    return not is_whole_second and _LOOKS_LIKE_A_DATE.fullmatch(str(number)) is not None
