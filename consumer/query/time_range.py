"""A request's span of time: which buckets answer it, and what the reply says of them."""

import re
from contextlib import suppress
from datetime import datetime

from sketch_core.worker_api import (
    END_OF_TIME,
    TimeRange,
    complete_since,
    covers_time_range,
    excerpt,
)

from ..errors import QueryError, SettingsError
from ..settings.values import epoch_ms, format_duration_ms, format_time, parse_duration_ms
from .protocol import Document, Movers, Request
from .view import MergedView

_LOOKS_LIKE_SECONDS = range(10**9, 10**10)  # as milliseconds, early 1970
_LOOKS_LIKE_A_DATE = re.compile(r"(19|20)[0-9]{2}([01][0-9]([0-3][0-9])?)?")
_LATEST = END_OF_TIME + 2 * 86_400_000  # an offset or a last bucket may reach past the end


def requested_time_range(request: Request, now_ms: int) -> TimeRange | None:
    """None for a request about all time."""
    is_movers = isinstance(request, Movers)
    if request.last is not None:
        if request.since is not None or request.until is not None:
            raise QueryError("bad_request", "give either last, or since and until")
        try:
            return TimeRange(now_ms - parse_duration_ms("last", request.last), now_ms)
        except SettingsError as error:
            raise QueryError("bad_request", str(error)) from None
    if request.since is None and is_movers:
        raise QueryError(
            "bad_request", "movers compares a span with the one before it; give last, or since"
        )
    if request.since is None and request.until is None:
        return None
    since = 0 if request.since is None else _moment("since", request.since)
    until = now_ms if request.until in {None, "now"} else _moment("until", request.until)
    if since >= until:
        end = "now; give until too" if request.until is None else f"until ({format_time(until)})"
        raise QueryError("bad_request", f"since ({format_time(since)}) must be before {end}")
    return TimeRange(since, until)


def align_to_buckets(request: Request, asked: TimeRange, views: list[MergedView]) -> TimeRange:
    """The span that is answered."""
    lengths = {_length_of(view) for view in views}
    if len(lengths) > 1:
        shown = " and ".join(map(format_duration_ms, sorted(lengths)))
        raise QueryError("refused", f"the sketches' windows are {shown}; a span needs them alike")
    (length,) = lengths
    if request.until not in {None, "now"}:
        return asked.aligned(length)
    if request.until == "now" or not isinstance(request, Movers):
        return TimeRange(asked.since, asked.until + 1).aligned(length)  # with this very millisecond
    # Beside a whole span, one whose last bucket is still filling would show every key falling.
    unfinished = asked.until % length
    since = asked.since - unfinished * (request.last is not None)
    span = TimeRange(since, asked.until - unfinished).aligned(length)
    if span.since == span.until:
        raise QueryError(
            "refused",
            "no bucket has ended since then; give until as now, to take the unfinished one",
        )
    return span


def describe_time_range(span: TimeRange, views: list[MergedView]) -> Document:
    reaches = [reach for view in views for reach in view.time_coverage]
    described: Document = {**span._asdict(), "complete": covers_time_range(reaches, span)}
    if not described["complete"]:
        described["complete_since"] = complete_since(reaches, _length_of(views[0]))
    return described


def describe_windows(view: MergedView) -> Document:
    """For `info`."""
    if view.window_spec is None:
        return {}
    kept = [reach.kept for reach in view.time_coverage if reach.kept]
    return {
        "window": format_duration_ms(view.window_spec.length_ms),
        "keep": view.window_spec.keep,
        "time_field": view.window_spec.time_field,
        "window_width": view.window_spec.width,
        "kept_since": min((span.since for span in kept), default=None),
        "kept_until": max((span.until for span in kept), default=None),
        "complete_since": complete_since(view.time_coverage, view.window_spec.length_ms) or None,
    }


def _length_of(view: MergedView) -> int:
    if view.window_spec is None:
        raise QueryError(
            "refused",
            f"sketch {view.sketch} keeps no time buckets; run it with a window, like --window 1m",
        )
    return view.window_spec.length_ms


def _moment(name: str, given: int | str) -> int:
    time = None
    if isinstance(given, int) or re.fullmatch(r"[0-9]{1,20}", given):
        time = int(given)
        if time in _LOOKS_LIKE_SECONDS or (time % 1000 and _LOOKS_LIKE_A_DATE.fullmatch(str(time))):
            time = None
    else:
        with suppress(ValueError):
            time = epoch_ms(datetime.fromisoformat(given.strip()))
    if time is None or abs(time) > _LATEST:
        raise QueryError(
            "bad_request",
            f"{name} must be a time like 2026-01-31T09:00:00Z, or epoch milliseconds "
            f"(13 digits), not {excerpt(given)}",
        )
    return time
