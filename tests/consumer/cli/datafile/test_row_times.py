"""A file's time column, what a topic does with its times, and the window that suits them."""

import pytest

from ksketch.cli.datafile import row_times
from ksketch.cli.datafile.read_errors import FileError
from ksketch.cli.datafile.row_times import TimestampPolicy, choose_window_ms
from ksketch.cli.demo.time_span import DemoWindows
from ksketch.errors import SettingsError
from sketch_core.worker_api import TimeRange
from tests.support.saved_files import rows_of
from tests.support.timed import MINUTE, START

HOUR = 60 * MINUTE
DAY = 24 * HOUR
LOCAL = {"time_field": "at", "time_zone": "Europe/Paris"}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("key,delta,at\na,1,2026-01-01 01:01\nb,2,2026-01-01T00:00Z\n", LOCAL),
        ("Sales\n\nAt;sku;qty\n2026-01-01 01:01;a;1\n 2026-01-01 01:00 ;b;2\n", LOCAL),
        ("a,1767225660,1\nb,1767225600000,2\n", {"time_field": "2"}),
        (
            "sku\tat\tqty\na\t1.1.2026 1:01\t1\nb\t01.01.2026 01:00\t2\n",
            LOCAL | {"time_format": "%d.%m.%Y %H:%M"},
        ),
        ('{"at":1767225660.0,"s":"a","n":1}\n{"at":"2026-01-01 01:00","s":"b","n":2}\n', LOCAL),
        (
            '{"key":"a","delta":1,"m":{"t":202601010001}}\n'
            '{"key":"b","delta":2,"m":{"t":202601010000}}\n',
            {"time_field": "m.t", "time_zone": "UTC", "time_format": "%Y%m%d%H%M"},
        ),
    ],
)
def test_each_row_has_the_time_in_its_column(content, options):
    rows = rows_of(content, **options)
    assert [row[1:] for row in rows] == [(b"a", 1, START + MINUTE), (b"b", 2, START)]
    assert rows.times == (START, START + MINUTE + 1)


def test_times_stay_with_their_rows_while_the_decimal_mark_is_sought():
    rows = rows_of("key;delta;at\na;1,500;1767225600\nb;2,5;1767225660\n", time_field="at")
    assert [(key, time) for _, key, _, time in rows] == [(b"a", START), (b"b", START + MINUTE)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,2,", "the time is empty"),
        ("b,2", "has 2 cells and the table has 3"),
        ("b,2,2026-01-01 09:00", "add --time-zone"),
        ("b,2,01/02/2026", "it fits %d/%m/%Y or %m/%d/%Y"),
        ("b,2,46023.5", "a spreadsheet's count of days"),
    ],
)
def test_a_row_with_no_usable_time_is_bad(row, message):
    content = f"key,delta,at\na,1,1767225600\n{row}\n"
    with pytest.raises(FileError, match=f"line 3: .*{message}"):
        list(rows_of(content, time_field="at"))
    rows = rows_of(content, time_field="at", on_bad_record="skip")
    assert (len(list(rows)), rows.skipped, rows.total) == (1, 1, 1)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("key,delta,ts\n", LOCAL, "no column 'at'.*choose with --time-field"),
        ('{"key":"a","delta":1}\n', LOCAL, "no field 'at'.*choose with --time-field"),
        ("a,1\n", {"time_zone": "UTC"}, "--time-zone .*add --time-field"),
        ("a,1\n", {"time_format": "%F%z"}, "--time-format .*add --time-field"),
        ("a,1\n", LOCAL | {"time_zone": "Paris"}, "did you mean 'Europe/Paris'"),
    ],
)
def test_wrong_time_flags_are_refused_before_any_row_is_read(content, options, message):
    with pytest.raises(SettingsError, match=message):
        rows_of(content, **options)


@pytest.mark.parametrize(
    ("setting", "accepted"),
    [("before.max", [-1, 0, 1, 2]), ("after.max", [-2, -1, 0, 1]), ("difference.max", [-1, 0, 1])],
)
def test_a_time_that_the_topic_would_reject_is_a_bad_row(monkeypatch, setting, accepted):
    monkeypatch.setattr(row_times, "now_ms", lambda: START)
    content = "".join(f"{hours},1,{START + hours * HOUR}\n" for hours in range(-2, 3))
    rows = rows_of(content, time_field="3", on_bad_record="skip")
    name = f"message.timestamp.{setting}.ms"
    unlimited = {"message.timestamp.before.max.ms": str(2**63 - 1)}
    rows.timestamp_policy = TimestampPolicy.of_topic("t", unlimited | {name: str(HOUR)})
    assert [int(key) for _, key, _, _ in rows] == accepted
    assert f"raise the topic's {name}" in rows.notes[0]


@pytest.mark.parametrize(
    ("cleanup", "retention", "warns"),
    [
        ("delete", DAY - 1, True),
        ("compact,delete", 0, True),
        ("delete", DAY, False),
        ("delete", -1, False),
        ("compact", 0, False),
    ],
)
def test_rows_past_the_topics_retention_get_a_warning(monkeypatch, cleanup, retention, warns):
    monkeypatch.setattr(row_times, "now_ms", lambda: START + DAY)
    config = {"cleanup.policy": cleanup, "retention.ms": str(retention)}
    policy = TimestampPolicy.of_topic("t", config)
    assert len(policy.retention_warnings(TimeRange(START, START + DAY))) == warns


@pytest.mark.parametrize(
    ("length", "window"), [(1, 1000), (30 * MINUTE, MINUTE), (30 * MINUTE + 1, 10 * MINUTE)]
)
def test_the_window_is_the_shortest_that_gives_few_buckets(length, window):
    assert choose_window_ms(TimeRange(START, START + length)) == window


def test_the_demo_asks_only_about_buckets_that_it_keeps():
    windows = DemoWindows.for_times(TimeRange(START, START + DAY - 5), MINUTE)
    assert windows == (MINUTE, 60, (START + DAY - 30 * MINUTE, START + DAY))
