"""Finds each update's time, in epoch milliseconds, from its record's timestamp or from a field.

A field may hold a count since the epoch, ISO 8601 text, text that fits --time-format, or a time
object. A count has no stated unit, but between 1973 and 2286 its number of digits shows the unit. A
time with no offset is in the zone of --time-zone. A time that could mean two things is rejected.

The exception is a time that the zone's clocks repeat or skip when they change. It is read with the
offset from before the change, as Java and Python do, and a warning says so. To reject it would
drop an hour of records from the all-time totals, or stop the worker, once a year.
"""

import re
import shlex
from collections.abc import Sequence
from datetime import date, datetime, tzinfo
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

from ..logs import LogThrottle
from ..settings.time_format import TimeFormat, WrittenTime, compile_time_format
from ..settings.time_zones import find_time_zone, parse_time_zone
from ..settings.values import epoch_ms
from .fields import TIMELESS, SkipReason
from .record_batch import RecordBatch

# For seconds, milliseconds, microseconds and nanoseconds: the count in 1973, the count in 2286,
# and the exponent for which the unit is 10**-exponent seconds.
_UNITS = tuple(
    (10 ** (8 + exponent), 10 ** (10 + exponent) - 1, exponent) for exponent in (0, 3, 6, 9)
)
_NUMBER = re.compile(r"([0-9]+)(?:\.([0-9]*))?(?:[eE]\+?([0-9]{1,2}))?")
_ZONE_NAME = re.compile(r"\[([\w/+-]+)\]\Z")
_LEAP_SECOND = re.compile(r"(?<=[0-9]:[0-9]{2}:)60")
# Python takes any character between a date and a time, so it reads the offset of the date
# 2026-01-31+02:00 as two o'clock. Text with no offset must therefore have this form too.
_ISO_WITHOUT_OFFSET = re.compile(
    r"[0-9]{4}-?[0-9]{2}-?[0-9]{2}"
    r"(?:[Tt _][0-9]{2}(?::?[0-9]{2}(?::?[0-9]{2}(?:[.,][0-9]+)?)?)?)?(?:\[.*\])?"
)
_REMEDY = (
    "send epoch seconds, milliseconds or microseconds, or ISO 8601 like 2026-01-31T09:00:00Z, "
    "or give --time-format"
)
# A message suggests those of these patterns that fit the text.
_COMMON_FORMATS = (
    "%d/%b/%Y:%H:%M:%S %z",
    "[%d/%b/%Y:%H:%M:%S %z]",
    "%a, %d %b %Y %H:%M:%S %Z",
    "%a %b %d %H:%M:%S.%f %Y",
    "%a %b %d %H:%M:%S %Z %Y",
    "%Y-%m-%d %H:%M:%S.%f %Z",
    "%Y%m%d%H%M%S",
    "%Y%m%d",
    *(
        f"{day}{clock}"
        for day in (
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d-%b-%Y",
            "%d %b %Y",
            "%b %d, %Y",
        )
        for clock in ("", " %H:%M", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
    ),
)
_MAX_RECENT_TEXTS = 4096
_CLOCK_CHANGE_WARNINGS = LogThrottle(period=3600)


def record_times(batch: RecordBatch) -> tuple[Int64s, dict[int, SkipReason]]:
    """Return each record's timestamp, and by record index the reasons for the invalid ones."""
    times = batch.timestamps()
    # Read as unsigned, a negative time is huge, so one comparison checks both bounds.
    if times.view(np.uint64).max(initial=0) < END_OF_TIME:
        return times, {}
    invalid = np.flatnonzero((times < 0) | (times >= END_OF_TIME)).tolist()
    return times, {index: _explain_bad_timestamp(int(times[index])) for index in invalid}


def field_times(
    values: Sequence[object],
    field: str,
    time_zone: str | None = None,
    time_format: str | None = None,
) -> tuple[Int64s, dict[int, SkipReason]]:
    """Parse the values of the time field. Return the times, and the invalid ones' reasons.

    `time_zone` and `time_format` must have passed `check_time_settings`.
    """
    # With a pattern, digits such as 2026013109 are no count since the epoch.
    times = _integer_times(values) if time_format is None else np.full(len(values), -1, np.int64)

    # All other values are parsed one at a time.
    parser = TimeParser(time_zone, time_format)
    bad_times = {}
    for index in np.flatnonzero(times < 0).tolist():
        try:
            times[index] = NO_TIME if values[index] is TIMELESS else parser.parse(values[index])
        except InputError as error:
            bad_times[index] = SkipReason("bad_time", f"field {field!r}: {error}")
    return times, bad_times


def _integer_times(values: Sequence[object]) -> Int64s:
    """Convert a column's whole counts since the epoch at once. Any other value gives -1."""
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
            break
    return times


def _explain_bad_timestamp(timestamp: int) -> SkipReason:
    if timestamp < 0:
        return SkipReason("bad_time", "the record has no timestamp; name a field with --time-field")
    problem = f"the record's timestamp {timestamp} is after the year 9999"
    return SkipReason("bad_time", f"{problem}; have its producer give milliseconds")


class TimeParser:
    """A parser of single times, by the settings of --time-zone and --time-format."""

    def __init__(self, time_zone: str | None, time_format: str | None) -> None:
        self._zone = None if time_zone is None else parse_time_zone(time_zone)
        self._format = None if time_format is None else compile_time_format(time_format)
        self._recent: dict[object, int] = {}  # neighbouring records often have the same text

    def parse(self, value: object) -> int:
        """Convert one value of any type to epoch milliseconds, or raise InputError."""
        if type(value) not in (str, bytes, int):
            return self._parse_value(value)
        time = self._recent.get(value)
        if time is None:
            if len(self._recent) == _MAX_RECENT_TEXTS:
                self._recent.clear()
            time = self._parse_value(value)
            self._recent[value] = time
        return time

    def _parse_value(self, value: object) -> int:
        if isinstance(value, bytes | str):
            time = self._text_to_ms(
                value if isinstance(value, str) else value.decode(errors="replace")
            )
        elif isinstance(value, datetime):
            has_offset = value.utcoffset() is not None
            time = epoch_ms(value) if has_offset else self._clock_to_ms(value, value.isoformat())
        elif isinstance(value, date):
            midnight = datetime(value.year, value.month, value.day)
            time = self._clock_to_ms(midnight, value.isoformat())
        elif isinstance(value, msgpack.Timestamp):
            time = value.to_unix_nano() // 10**6
        elif isinstance(value, Number) and not isinstance(value, bool):
            # `str` raises for an integer with thousands of digits, and `excerpt` does not.
            time = self._text_to_ms(excerpt(value) if isinstance(value, int) else str(value))
        else:
            shown = "null" if value is None else excerpt(value)
            raise InputError(f"{shown} is not a time; {_REMEDY}")
        if not 0 <= time < END_OF_TIME:
            raise InputError(f"{excerpt(value)} is outside the years 1970 to 9999; {_REMEDY}")
        return time

    def _text_to_ms(self, text: str) -> int:
        """Convert text that fits the pattern or, without one, a count or ISO 8601 text."""
        if len(text) > MAX_NUMBER_LENGTH:
            raise InputError(f"{excerpt(text)} is not a time; {_REMEDY}")
        text = text.strip(PADDING)
        if self._format is not None:
            return self._formatted_to_ms(text, self._format)
        if ":" not in text and (number := _NUMBER.fullmatch(text)):
            return _count_to_ms(number)
        moment = _parse_iso(text) or _parse_iso(_normalize_iso(text))
        if moment is not None and moment.tzinfo is not None:
            return epoch_ms(moment)
        if moment is None or not _ISO_WITHOUT_OFFSET.fullmatch(text):
            raise InputError(f"{excerpt(text)} is not a time; {_REMEDY}{_suggest_formats(text)}")
        zone_name = _ZONE_NAME.search(text)
        return self._written_to_ms(WrittenTime(moment, zone_name[1] if zone_name else None), text)

    def _formatted_to_ms(self, text: str, time_format: TimeFormat) -> int:
        written = time_format.read(text)
        if written is None:
            raise InputError(
                f"{excerpt(text)} is not a time in the form {time_format.pattern!r}; "
                f"correct it, or change --time-format{_suggest_formats(text)}"
            )
        return self._written_to_ms(written, text)

    def _written_to_ms(self, written: WrittenTime, text: str) -> int:
        """Convert a time in the zone that it states, or else in that of --time-zone."""
        clock, zone_name = written
        if zone_name is None:
            return self._clock_to_ms(clock, text)
        # An abbreviation such as CST has several meanings, so it must be one of --time-zone's.
        if self._zone is not None:
            for fold in (0, 1):  # in a repeated hour, the abbreviation shows which one is meant
                moment = clock.replace(tzinfo=self._zone, fold=fold)
                if moment.tzname() == zone_name.upper():
                    return epoch_ms(moment)
        is_abbreviation = zone_name.isalpha() and zone_name.upper() not in ("Z", "UT", "UTC", "GMT")
        zone = None if is_abbreviation else find_time_zone(zone_name)
        if zone is None:
            raise InputError(
                f"{excerpt(text)} is ambiguous, as the offset of {excerpt(zone_name)} is not "
                "known; give --time-zone with a zone that has this name at that time"
            )
        return _local_to_ms(clock, zone)

    def _clock_to_ms(self, clock: datetime, text: str) -> int:
        """Convert a time that states no zone. An error quotes `text`."""
        if self._zone is None:
            raise InputError(
                f"{excerpt(text)} is ambiguous, as it has no offset from UTC; add --time-zone, "
                "like UTC or Europe/Paris, or send ISO 8601 like 2026-01-31T09:00:00Z"
            )
        return _local_to_ms(clock, self._zone)


def _local_to_ms(clock: datetime, zone: tzinfo) -> int:
    """Convert what a zone's clocks show to epoch milliseconds. Warn if they repeat or skip it."""
    before_change = clock.replace(tzinfo=zone, fold=0)
    after_change = clock.replace(tzinfo=zone, fold=1)
    if before_change.utcoffset() == after_change.utcoffset():
        return epoch_ms(before_change)
    if epoch_ms(before_change) < epoch_ms(after_change):
        message = (
            "the time %s occurs twice in %s, whose clocks go back; such times are counted in the "
            "time bucket of their first occurrence. Write times with an offset to tell them apart"
        )
    else:
        message = (
            "the time %s does not occur in %s, whose clocks go forward; such times are read with "
            "the offset from before the change. Check --time-zone"
        )
    _CLOCK_CHANGE_WARNINGS.warn((message, str(zone)), message, clock, zone)
    return epoch_ms(before_change)


def _suggest_formats(text: str) -> str:
    """Return the end of a remedy, which names the common patterns that fit `text`, if any do."""
    fitting = [pattern for pattern in _COMMON_FORMATS if compile_time_format(pattern).read(text)]
    return f" (it fits {' or '.join(map(shlex.quote, fitting))})" if fitting else ""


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
    raise InputError(
        f"{excerpt(number[0])} is ambiguous, as no unit puts it between 1973 and 2286; "
        f"{_REMEDY}{_suggest_formats(number[0])}"
    )
