"""Times that have no offset, and times that are written in a form other than ISO 8601."""

import time
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.decoding import timestamps
from ksketch.decoding.fields import TIMELESS
from ksketch.decoding.timestamps import field_times
from ksketch.logs import LogThrottle
from ksketch.settings.values import epoch_ms, format_time

APACHE = "%d/%b/%Y:%H:%M:%S %z"
PARIS = "Europe/Paris"


def read(value, zone=None, pattern=None):
    """Return the value's time in UTC, or the message that rejects it."""
    times, bad_times = field_times([value], "at", zone, pattern)
    return bad_times[0].message if bad_times else format_time(int(times[0]))


@pytest.mark.parametrize(
    ("value", "zone", "pattern", "expected"),
    [
        ("2026-01-31 09:00:00.123456789", "UTC", None, "2026-01-31T09:00:00.123Z"),
        ("2026-01-31 09:00:00,5", PARIS, None, "2026-01-31T08:00:00.500Z"),
        (b" 2026-07-31t09:00\r\n", PARIS, None, "2026-07-31T07:00:00Z"),
        ("20260131T090000", "-03:30", None, "2026-01-31T12:30:00Z"),
        ("2026-01-31", PARIS, None, "2026-01-30T23:00:00Z"),
        (date(2026, 1, 31), PARIS, None, "2026-01-30T23:00:00Z"),
        (datetime(2026, 1, 31, 9), PARIS, "%Y%m%d", "2026-01-31T08:00:00Z"),
        # A time that states its zone keeps it.
        ("2026-01-31T09:00:00Z", PARIS, None, "2026-01-31T09:00:00Z"),
        ("2026-01-31T09:00[Asia/Tokyo]", PARIS, None, "2026-01-31T00:00:00Z"),
        (1769850000, PARIS, None, "2026-01-31T09:00:00Z"),
        ("2026-01-31T09:00:00Z", PARIS, "%Y-%m-%dT%H:%M:%SZ", "2026-01-31T09:00:00Z"),
        ("2026-01-31 09:00:00 +0000", PARIS, "%F %T +0000", "2026-01-31T09:00:00Z"),
        ("10/Oct/2000:13:55:36 -0700", PARIS, APACHE, "2000-10-10T20:55:36Z"),
        ("1/OCTOBER/2000:13:55:36  +05:30", None, APACHE, "2000-10-01T08:25:36Z"),
        ("Sat, 31 Jan 2026 09:00:00 GMT", PARIS, "%a, %d %b %Y %T %Z", "2026-01-31T09:00:00Z"),
        ("Sat Jan  3 09:00:00 CET 2026", PARIS, "%a %b %e %T %Z %Y", "2026-01-03T08:00:00Z"),
        ("2026-01-31 09:00 CST", "Asia/Shanghai", "%F %R %Z", "2026-01-31T01:00:00Z"),
        ("2026-01-31 09:00 Asia/Tokyo", None, "%F %R %Z", "2026-01-31T00:00:00Z"),
        ("2026-01-31 09:00 +0100 CET", None, "%F %R %z %Z", "2026-01-31T08:00:00Z"),
        # With a pattern, digits are never a count since the epoch.
        ("20260131090000", "UTC", "%Y%m%d%H%M%S", "2026-01-31T09:00:00Z"),
        (20260131090000123, "UTC", "%Y%m%d%H%M%S%f", "2026-01-31T09:00:00.123Z"),
        (2026013109, "UTC", "%Y%m%d%H", "2026-01-31T09:00:00Z"),
        ("2026-01-31 09:00:00.123456789", "UTC", "%F %T.%f", "2026-01-31T09:00:00.123Z"),
        ("2026-01-31 09:00:00", "UTC", "%F %T.%f", "2026-01-31T09:00:00Z"),
        ("2016-12-31 23:59:60", "UTC", "%F %T", "2016-12-31T23:59:59Z"),
        ("1/31/26 12:05\u202fam", "UTC", "%D %I:%M %p", "2026-01-31T00:05:00Z"),
        ("1/31/99 12:05 PM", "UTC", "%-m/%-d/%y %l:%M %p", "1999-01-31T12:05:00Z"),
        ("2024.366", "UTC", "%Y.%j", "2024-12-31T00:00:00Z"),
        ("2026年1月31日", "UTC", "%Y年%m月%d日", "2026-01-31T00:00:00Z"),
        ("Sept 2026 %d", "UTC", "%B %Y %%d", "2026-09-01T00:00:00Z"),
    ],
)
def test_a_time_is_read_in_its_zone_and_form(value, zone, pattern, expected):
    assert read(value, zone, pattern) == expected


@pytest.mark.parametrize(
    ("value", "zone", "pattern", "message"),
    [
        ("2026-01-31 09:00:00", None, None, "no offset from UTC; add --time-zone"),
        (date(2026, 1, 31), None, None, "add --time-zone"),
        ("10/Oct/2000:13:55:36 -0700", None, None, f"--time-format (it fits '{APACHE}')"),
        (20260131090000, "UTC", None, "--time-format (it fits %Y%m%d%H%M%S)"),
        ("01/02/2026", "UTC", None, "(it fits %d/%m/%Y or %m/%d/%Y)"),
        ("31/01/2026", "UTC", "%m/%d/%Y", "change --time-format (it fits %d/%m/%Y)"),
        ("2026-01-31+02:00", "UTC", None, "is not a time"),
        ("2026-01-31T09.5", "UTC", None, "is not a time"),
        ("2026-01-31T09:00[Mars/Olympus]", "UTC", None, "offset of 'Mars/Olympus' is not known"),
        ("2026-01-31 09:00 CST", None, "%F %R %Z", "offset of 'CST' is not known"),
        ("2026-07-31 09:00 CET", PARIS, "%F %R %Z", "offset of 'CET' is not known"),
        ("10/Oct/2000:13:55:36 -9900", None, APACHE, "offset of '-9900' is not known"),
        ("2026131", "UTC", "%Y%m%d", "not a time in the form '%Y%m%d'"),
        (1769850000, "UTC", "%Y%m%d", "not a time in the form"),
        ("2026-02-30", "UTC", "%F", "not a time in the form"),
        ("2026-01-31 09:00", "UTC", "%F", "not a time in the form"),
        ("2026.366", "UTC", "%Y.%j", "not a time in the form"),
        ("9999.999", "UTC", "%Y.%j", "not a time in the form"),
        ("2026-01-31 13 PM", "UTC", "%F %I %p", "not a time in the form"),
        ("31 janv. 2026", "UTC", "%d %b %Y", "not a time in the form"),
        ("0001-01-01", "Asia/Tokyo", None, "outside the years"),
        ("9999-12-31 23:00", "America/New_York", None, "outside the years"),
    ],
)
def test_a_time_that_cannot_be_read_names_its_remedy(value, zone, pattern, message):
    assert message in read(value, zone, pattern)


def test_equal_values_of_other_types_do_not_share_a_time():
    values = [2026, "2026", 2026.0, TIMELESS, "2026", [2026]]
    times, bad_times = field_times(values, "at", "UTC", "%Y")
    start = 1_767_225_600_000
    assert (times.tolist(), list(bad_times)) == ([start, start, -1, -1, start, -1], [2, 5])


def test_a_repeated_or_skipped_time_has_the_earlier_offset_and_one_warning(caplog, monkeypatch):
    monkeypatch.setattr(timestamps, "_CLOCK_CHANGE_WARNINGS", LogThrottle())
    assert read("2026-10-25 01:59", PARIS) == "2026-10-24T23:59:00Z"
    assert read("2026-10-25 03:00", PARIS) == "2026-10-25T02:00:00Z"
    assert read("2026-10-25 02:30 CEST", PARIS, "%F %R %Z") == "2026-10-25T00:30:00Z"
    assert read("2026-10-25 02:30 CET", PARIS, "%F %R %Z") == "2026-10-25T01:30:00Z"
    assert not caplog.messages
    assert read("2026-10-25 02:30", PARIS) == "2026-10-25T00:30:00Z"
    assert read("2026-10-25 02:31", PARIS) == "2026-10-25T00:31:00Z"
    assert read("2026-03-29 02:30", PARIS) == "2026-03-29T01:30:00Z"
    repeated, skipped = caplog.messages
    assert "2026-10-25 02:30:00 occurs twice in Europe/Paris" in repeated
    assert "2026-03-29 02:30:00 does not occur in Europe/Paris" in skipped


def test_the_machines_zone_changes_nothing(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "Asia/Tokyo")
            time.tzset()
            assert read("2026-01-31 09:00", "UTC") == "2026-01-31T09:00:00Z"
            assert "is ambiguous" in read("2026-01-31 09:00 JST", "UTC", "%F %R %Z")
    finally:
        time.tzset()


@given(
    st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1), timezones=st.just(UTC)),
    st.sampled_from([PARIS, "America/St_Johns", "Australia/Lord_Howe", "Asia/Kathmandu"]),
    st.sampled_from(["%Y%m%d%H%M%S%f%z", "%A %d %B %y %I:%M:%S.%f %p %Z", "%j/%Y %T,%f %z"]),
)
def test_what_strftime_writes_is_read_back(moment, zone, pattern):
    text = moment.astimezone(ZoneInfo(zone)).strftime(pattern)
    assert read(text, zone, pattern) == format_time(epoch_ms(moment))
