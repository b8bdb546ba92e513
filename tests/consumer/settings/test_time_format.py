"""The values of --time-zone and --time-format that are accepted, and the messages for others."""

import zoneinfo
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import SettingsError
from ksketch.settings import time_zones
from ksketch.settings.time_format import TimeFormat, check_time_settings
from ksketch.settings.time_zones import canonical_time_zone


@pytest.mark.parametrize(
    ("canonical", "spellings"),
    [
        ("Europe/Paris", ["europe/paris", " EUROPE/PARIS "]),
        ("America/Port-au-Prince", ["america/port-au-prince"]),
        ("UTC", ["utc", "Z", "GMT", "Etc/UTC", "+00:00", "-0000"]),
        ("+02:00", ["+0200", "+02", "+2", "UTC+2", "gmt+02:00"]),
        ("-03:30", ["-0330", "-3:30"]),
    ],
)
def test_every_spelling_of_a_zone_is_stored_as_one(canonical, spellings):
    assert {canonical_time_zone(name) for name in [canonical, *spellings]} == {canonical}


@pytest.mark.parametrize(
    ("zone", "remedy"),
    [
        ("Europe/Pariss", "did you mean 'Europe/Paris'"),
        ("new york", "did you mean 'America/New_York'"),
        ("PST", "America/Los_Angeles"),
        ("EST", "America/New_York"),
        *(
            (other, "or an offset like")
            for other in ("localtime", "local", "", "+25:00", "+230", "02:00", "Europe", "\x1b\0")
        ),
        ("../UTC/" * 1000, "or an offset like"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_wrong_zone_is_refused_with_a_remedy(zone, remedy):
    with pytest.raises(SettingsError, match=f"unknown --time-zone .*{remedy}") as error:
        check_time_settings(zone, None)
    assert str(error.value).isprintable()


def test_without_a_tz_database_a_name_says_what_to_install_and_offsets_work(monkeypatch):
    monkeypatch.setattr(zoneinfo, "available_timezones", set)
    monkeypatch.setattr(time_zones, "_iana_names", time_zones._iana_names.__wrapped__)
    with pytest.raises(SettingsError, match="pip install tzdata"):
        check_time_settings("Europe/Paris", None)
    assert [canonical_time_zone(name) for name in ("utc", "+1")] == ["UTC", "+01:00"]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("yyyy-MM-dd'T'HH:mm:ss", "not a strptime pattern; write Java's"),
        ("YYYY-MM-DD", "not a strptime pattern"),
        ("%b %d %H:%M:%S", "has no year"),
        ("", "has no year"),
        ("2006-01-02", "has no year"),
        ("%Y-%m-%d %Q", "unknown directive '%Q'"),
        ("%Y-%m-%d %", "unknown directive '%'"),
        ("%c", "unknown directive '%c'"),
        ("%s", "leave the flag out"),
        ("%Y-%M-%d", "has the minute but no month"),
        ("%Y-%m-%d %H:%m", "has the month twice"),
        ("%Y-%m-%j", "has the month twice"),
        ("%F %I:%M", "both %I and %p"),
        ("%F %H:%M %p", "both %I and %p"),
        ("%F" + " " * 100, "over 100 characters"),
    ],
)
def test_a_wrong_pattern_is_refused_with_its_fault(pattern, message):
    with pytest.raises(SettingsError, match=f"--time-format .*{message}"):
        check_time_settings("UTC", pattern)


def test_a_pattern_needs_a_zone_unless_its_times_state_one():
    with pytest.raises(SettingsError, match="add --time-zone"):
        check_time_settings(None, "%F %T")
    for pattern in ("%F %T%z", "%F %T %Z", "%FT%TZ", "%F %T.%f UTC", "%FT%T.000Z"):
        check_time_settings(None, pattern)


@given(st.text("%YmdHMSfzZbjyIp.,-: (\\[\n", max_size=16), st.text("0123456789 .-Z", max_size=20))
def test_any_pattern_is_compiled_or_refused_and_reads_any_text(pattern, text):
    with suppress(SettingsError):
        written = TimeFormat(f"%Y{pattern}").read(text)
        assert written is None or written.clock.year == int(text[:4])
