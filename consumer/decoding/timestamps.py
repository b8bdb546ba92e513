"""Finds each update's time, in epoch milliseconds, from its record's timestamp or from a field.

A field may hold a count since the epoch, ISO 8601 text with an offset, or a time object. A count
has no stated unit, but between 1973 and 2286 its number of digits shows the unit. A time that could
mean two things is rejected.
"""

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

# For seconds, milliseconds, microseconds and nanoseconds: the count in 1973, the count in 2286,
# and the exponent for which the unit is 10**-exponent seconds.
_UNITS = tuple(
    (10 ** (8 + exponent), 10 ** (10 + exponent) - 1, exponent) for exponent in (0, 3, 6, 9)
)
_NUMBER = re.compile(r"([0-9]+)(?:\.([0-9]*))?(?:[eE]\+?([0-9]{1,2}))?")
_ZONE_NAME = re.compile(r"\[[\w/+-]+\]\Z")
_LEAP_SECOND = re.compile(r"(?<=[0-9]:[0-9]{2}:)60")
_REMEDY = "send epoch seconds, milliseconds or microseconds, or ISO 8601 like 2026-01-31T09:00:00Z"


def record_times(batch: RecordBatch) -> tuple[Int64s, dict[int, SkipReason]]:
    """Return each record's timestamp, and by record index the reasons for the invalid ones."""
    times = timestamps(batch)
    # Read as unsigned, a negative time is huge, so one comparison checks both bounds.
    if times.view(np.uint64).max(initial=0) < END_OF_TIME:
        return times, {}
    invalid = np.flatnonzero((times < 0) | (times >= END_OF_TIME)).tolist()
    return times, {index: _explain_bad_timestamp(int(times[index])) for index in invalid}


def field_times(values: Sequence[object], field: str) -> tuple[Int64s, dict[int, SkipReason]]:
    """Parse the values of the time field. Return the times, and the invalid ones' reasons."""
    # Integers are converted a whole column at a time.
    counts = np.empty(len(values), np.int64)
    unparsed = parse_numbers(list(values), 0, counts)
    times = np.full(len(values), -1, np.int64)
    counts[unparsed] = 0
    for min_count, max_count, exponent in _UNITS:
        in_unit = (counts >= min_count) & (counts <= max_count)
        if exponent == 0:
            times[in_unit] = counts[in_unit] * 1000
        else:
            times[in_unit] = counts[in_unit] // 10 ** (exponent - 3)
        if len(values) == np.count_nonzero(in_unit):
            return times, {}

    # All other values are parsed one at a time.
    bad_times = {}
    for index in np.flatnonzero(times < 0).tolist():
        try:
            times[index] = NO_TIME if values[index] is TIMELESS else _parse_time(values[index])
        except InputError as error:
            bad_times[index] = SkipReason("bad_time", f"field {field!r}: {error}; {_REMEDY}")
    return times, bad_times


def _explain_bad_timestamp(timestamp: int) -> SkipReason:
    if timestamp < 0:
        return SkipReason("bad_time", "the record has no timestamp; name a field with --time-field")
    problem = f"the record's timestamp {timestamp} is after the year 9999"
    return SkipReason("bad_time", f"{problem}; have its producer give milliseconds")


def _parse_time(value: object) -> int:
    """Convert one value of any type to epoch milliseconds, or raise InputError."""
    if isinstance(value, datetime):
        time = _datetime_to_ms(value, value.isoformat())
    elif isinstance(value, msgpack.Timestamp):
        time = value.to_unix_nano() // 10**6
    elif isinstance(value, bytes | str):
        time = _text_to_ms(value if isinstance(value, str) else value.decode(errors="replace"))
    elif isinstance(value, Number) and not isinstance(value, bool):
        # `str` raises for an integer with thousands of digits, and `excerpt` does not.
        time = _text_to_ms(excerpt(value) if isinstance(value, int) else str(value))
    else:
        shown = "null" if value is None else excerpt(value)
        raise InputError(f"{shown} is not a time")
    if not 0 <= time < END_OF_TIME:
        raise InputError(f"{excerpt(value)} is outside the years 1970 to 9999")
    return time


def _text_to_ms(text: str) -> int:
    """Convert a count since the epoch, or ISO 8601 text, to epoch milliseconds."""
    if len(text) <= MAX_NUMBER_LENGTH:
        text = text.strip(PADDING)
        if ":" not in text and (number := _NUMBER.fullmatch(text)):
            return _count_to_ms(number)
        moment = _parse_iso(text) or _parse_iso(_normalize_iso(text))
        if moment is not None:
            return _datetime_to_ms(moment, text)
    raise InputError(f"{excerpt(text)} is not a time")


def _parse_iso(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _normalize_iso(text: str) -> str:
    """Rewrite what Python does not parse: lower case, a leap second, and Java's zone name."""
    return _LEAP_SECOND.sub("59", _ZONE_NAME.sub("", text)).upper()


def _count_to_ms(number: re.Match[str]) -> int:
    """Convert a match of _NUMBER to epoch milliseconds, inferring the unit from its size."""
    whole, fraction, power = number.groups("")
    thousandths: int = int(whole + fraction) * 10 ** (int(power or 0) + 3) // 10 ** len(fraction)
    for min_count, max_count, exponent in _UNITS:
        if min_count <= thousandths // 1000 <= max_count:
            return thousandths // int(10**exponent)
    raise InputError(f"{excerpt(number[0])} is ambiguous, as no unit puts it between 1973 and 2286")


def _datetime_to_ms(moment: datetime, text: str) -> int:
    """Convert a datetime that has an offset to epoch milliseconds. An error quotes `text`."""
    if moment.utcoffset() is None:
        raise InputError(f"{excerpt(text)} is ambiguous, as it has no offset from UTC")
    return epoch_ms(moment)
