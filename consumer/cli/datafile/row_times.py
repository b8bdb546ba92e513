"""The times of a file's rows: which of them a topic accepts and keeps, and a window for them.

A row's time becomes its record's timestamp, which Kafka itself acts on. A topic may reject it as
too far from the broker's clock, replace it, or delete the record at once for its age.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from sketch_core.worker_api import END_OF_TIME, TimeRange, excerpt

from ...errors import SettingsError
from ...settings.values import format_duration_ms, format_time, parse_duration_ms
from ...timing import now_ms
from .read_errors import BadRowError

_WINDOWS = ("1s", "10s", "1m", "10m", "1h", "6h", "1d", "7d", "30d", "365d", "3650d", "36500d")
_MAX_BUCKETS = 30
_BEFORE = "message.timestamp.before.max.ms"
_AFTER = "message.timestamp.after.max.ms"
_DIFFERENCE = "message.timestamp.difference.max.ms"  # both limits, until Kafka 4.0 removed it
_SPREADSHEET_DATE = re.compile(r"[3-5][0-9]{4}(?:[.,][0-9]+)?")  # from 1982 to 2064


class TimestampPolicy(NamedTuple):
    """What a topic's settings say about its records' timestamps. Lengths are in milliseconds."""

    max_age: int = END_OF_TIME
    max_ahead: int = END_OF_TIME
    retention: int | None = None  # None if no record is deleted for its age
    age_setting: str = _BEFORE
    ahead_setting: str = _AFTER

    @classmethod
    def of_topic(cls, topic: str, config: Mapping[str, str]) -> Self:
        """Read a topic's settings. Raise SettingsError if it would replace the timestamps."""
        if config.get("message.timestamp.type") == "LogAppendTime":
            raise SettingsError(
                f"topic {topic} would replace each row's time with the broker's clock; "
                "set its message.timestamp.type to CreateTime, or leave out --time-field"
            )

        def limit(setting: str) -> int:
            return int(config.get(setting, END_OF_TIME))

        age_setting = min(_BEFORE, _DIFFERENCE, key=limit)
        ahead_setting = min(_AFTER, _DIFFERENCE, key=limit)
        retention = int(config.get("retention.ms", -1))
        deletes = "delete" in config.get("cleanup.policy", "") and retention >= 0
        return cls(
            limit(age_setting),
            limit(ahead_setting),
            retention if deletes else None,
            age_setting,
            ahead_setting,
        )

    def check(self, time: int) -> None:
        """Raise BadRowError if the topic would reject this timestamp."""
        age = now_ms() - time
        if age > self.max_age:
            problem = f"over {format_duration_ms(self.max_age)} ago"
            setting = self.age_setting
        elif -age > self.max_ahead:
            problem = f"over {format_duration_ms(self.max_ahead)} ahead"
            setting = self.ahead_setting
        else:
            return
        raise BadRowError(
            f"the time {format_time(time)} is {problem}, which the topic rejects; "
            f"check --time-zone and --time-format, or raise the topic's {setting}"
        )

    def retention_warnings(self, times: TimeRange | None) -> list[str]:
        """Return a warning if the oldest of these times is already past the topic's retention."""
        if times is None or self.retention is None or now_ms() - times.since <= self.retention:
            return []
        warning = (
            f"Warning: the oldest row, of {format_time(times.since)}, is past the topic's "
            f"retention of {format_duration_ms(self.retention)}. Kafka can delete such rows "
            "within minutes, before a worker has counted them. To keep them, set the topic's "
            "retention.ms to -1."
        )
        return [warning]


def widen_to(times: TimeRange | None, time: int) -> TimeRange:
    """Return the shortest range that holds `times` and `time`."""
    if times is None:
        return TimeRange(time, time + 1)
    if times.since <= time < times.until:
        return times
    return TimeRange(min(times.since, time), max(times.until, time + 1))


def bucket_count(times: TimeRange, length_ms: int) -> int:
    """Return how many time buckets of this length the range touches."""
    since, until = times.aligned(length_ms)
    return (until - since) // length_ms


def choose_window_ms(times: TimeRange) -> int:
    """Return the shortest of some round lengths that divides the range into a few time buckets."""
    lengths = [parse_duration_ms("window", window) for window in _WINDOWS]
    short_enough = (length for length in lengths if bucket_count(times, length) <= _MAX_BUCKETS)
    return next(short_enough, lengths[-1])


def reject_spreadsheet_date(text: str) -> None:
    """Raise BadRowError if this is a date as a spreadsheet stores it, like 46053.375."""
    if _SPREADSHEET_DATE.fullmatch(text):
        raise BadRowError(
            f"the time {excerpt(text)} looks like a spreadsheet's count of days; "
            "format its column as dates, and save the file again"
        )
