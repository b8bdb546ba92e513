"""Each update's time, in epoch milliseconds: from its record's timestamp, or from a field."""

import re
from collections.abc import Sequence
from datetime import datetime
from numbers import Number

import msgpack
import numpy as np

from sketch_core import InputError
from sketch_core.worker_api import (
    END_OF_TIME,
    MAX_NUMBER_LENGTH,
    NO_TIME,
    PADDING,
    Int64s,
    excerpt,
    parse_numbers,
)

from ..settings.values import epoch_ms
from .fields import TIMELESS, SkipReason
from .record_batch import RecordBatch, timestamps

# From 1973 to 2286, a count's digits show its unit. From seconds to nanoseconds: the least count,
# the greatest, and how many decimal places of a second the unit is.
_UNITS = tuple((10 ** (8 + e), 10 ** (10 + e) - 1, e) for e in (0, 3, 6, 9))
_NUMBER = re.compile(r"([0-9]+)(?:\.([0-9]*))?(?:[eE]\+?([0-9]{1,2}))?")
_ZONE_NAME = re.compile(r"\[[\w/+-]+\]\Z")
_LEAP_SECOND = re.compile(r"(?<=[0-9]:[0-9]{2}:)60")
_FORMS = "send epoch seconds, milliseconds or microseconds, or ISO 8601 like 2026-01-31T09:00:00Z"


def record_times(batch: RecordBatch) -> tuple[Int64s, dict[int, SkipReason]]:
    """One for each record."""
    times = timestamps(batch)
    if times.view(np.uint64).max(initial=0) < END_OF_TIME:
        return times, {}
    bad = np.flatnonzero((times < 0) | (times >= END_OF_TIME)).tolist()
    return times, {at: _timestamp_fault(int(times[at])) for at in bad}


def field_times(values: Sequence[object], field: str) -> tuple[Int64s, dict[int, SkipReason]]:
    counts = np.empty(len(values), np.int64)
    left = parse_numbers(list(values), 0, counts)
    times = np.full(len(values), -1, np.int64)
    counts[left] = 0
    for least, most, exponent in _UNITS:
        fits = (counts >= least) & (counts <= most)
        times[fits] = counts[fits] // 10 ** (exponent - 3) if exponent else counts[fits] * 1000
        if len(values) == np.count_nonzero(fits):
            return times, {}
    faults = {}
    for at in np.flatnonzero(times < 0).tolist():
        try:
            times[at] = NO_TIME if values[at] is TIMELESS else _read(values[at])
        except InputError as error:
            faults[at] = SkipReason("bad_time", f"field {field!r}: {error}; {_FORMS}")
    return times, faults


def _timestamp_fault(timestamp: int) -> SkipReason:
    if timestamp < 0:
        return SkipReason("bad_time", "the record has no timestamp; name a field with --time-field")
    problem = f"the record's timestamp {timestamp} is after the year 9999"
    return SkipReason("bad_time", f"{problem}; have its producer give milliseconds")


def _read(value: object) -> int:
    if isinstance(value, datetime):
        time = _of_moment(value, value.isoformat())
    elif isinstance(value, msgpack.Timestamp):
        time = value.to_unix_nano() // 10**6
    elif isinstance(value, bytes | str):
        time = _of_text(value if isinstance(value, str) else value.decode(errors="replace"))
    elif isinstance(value, Number) and not isinstance(value, bool):
        time = _of_text(excerpt(value) if isinstance(value, int) else str(value))
    else:
        raise InputError(f"{'null' if value is None else excerpt(value)} is not a time")
    if not 0 <= time < END_OF_TIME:
        raise InputError(f"{excerpt(value)} is outside the years 1970 to 9999")
    return time


def _of_text(text: str) -> int:
    if len(text) <= MAX_NUMBER_LENGTH:
        text = text.strip(PADDING)
        if ":" not in text and (number := _NUMBER.fullmatch(text)):
            return _of_count(number)
        if moment := _moment_in(text) or _moment_in(_plainer(text)):
            return _of_moment(moment, text)
    raise InputError(f"{excerpt(text)} is not a time")


def _moment_in(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _plainer(text: str) -> str:
    """Without what Python does not read: small letters, a leap second, and Java's zone name."""
    return _LEAP_SECOND.sub("59", _ZONE_NAME.sub("", text)).upper()


def _of_count(number: re.Match[str]) -> int:
    whole, fraction, shift = number.groups("")
    thousandths: int = int(whole + fraction) * 10 ** (int(shift or 0) + 3) // 10 ** len(fraction)
    for least, most, exponent in _UNITS:
        if least <= thousandths // 1000 <= most:
            return thousandths // int(10**exponent)
    raise InputError(f"{excerpt(number[0])} is ambiguous, as no unit puts it between 1973 and 2286")


def _of_moment(moment: datetime, text: str) -> int:
    if moment.utcoffset() is None:
        raise InputError(f"{excerpt(text)} is ambiguous, as it has no offset from UTC")
    return epoch_ms(moment)
