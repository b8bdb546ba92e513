"""Moments and lengths of time, to and from text."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Literal, TypeAlias

from sketch_core.excerpts import excerpt
from sketch_core.windows import END_OF_TIME

from ..errors import SettingsError

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_MAX_LENGTH_DAYS = 36_500
_EPOCH, _MILLISECOND = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)
_MAX_SECONDS = 365 * 86400
_PLAUSIBLE_MILLISECONDS = range(10**11, 10**14)  # 1973 to 5138; less is seconds, more is finer
StartFrom: TypeAlias = Literal["beginning", "end"] | int  # or epoch milliseconds


def parse_duration_seconds(what: str, text: str) -> float:
    """Seconds, from a number with a unit. A bare number is seconds."""
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) *(ms|s|m|h|d)?", text.strip())
    seconds = float(match[1]) * _SECONDS[match[2] or "s"] if match else 0
    if not 0 < seconds <= _MAX_SECONDS:
        raise SettingsError(
            f"{what} must be a duration above zero, like 500ms, 10s or 5m, not {excerpt(text)}"
        )
    return seconds


def parse_duration_ms(what: str, text: str) -> int:
    """Whole milliseconds, from a number with a unit."""
    if match := re.fullmatch(r"([0-9]{0,20}\.?[0-9]{1,20}) *(ms|s|m|h|d)", text.strip()):
        length = Fraction(match[1]) * round(_SECONDS[match[2]] * 1000)
        if length.denominator == 1 and 0 < length <= _MAX_LENGTH_DAYS * 86_400_000:
            return int(length)
    raise SettingsError(
        f"{what} must be a number and a unit, like 30s, 5m, 1h or 7d, from 1ms to "
        f"{_MAX_LENGTH_DAYS}d, not {excerpt(text)}"
    )


def format_duration_ms(milliseconds: int) -> str:
    """The inverse of `parse_duration_ms`, in the largest unit that fits."""
    units = ((unit, round(seconds * 1000)) for unit, seconds in reversed(_SECONDS.items()))
    return next(f"{milliseconds // size}{unit}" for unit, size in units if not milliseconds % size)


def epoch_ms(moment: datetime) -> int:
    """From the epoch. One with no offset is in UTC, so that workers in every zone agree."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND


def format_time(milliseconds: int) -> str:
    """As ISO 8601 in UTC, within the years that it can write."""
    moment = _EPOCH + _MILLISECOND * max(-END_OF_TIME // 5, min(milliseconds, END_OF_TIME - 1))
    digits = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=digits).replace("+00:00", "Z")


def parse_start(given: str | int | date) -> StartFrom:
    if isinstance(given, datetime) and given.tzinfo is None:
        raise SettingsError(f"--from {given} has no time zone; add one, such as UTC")
    text = str(given).strip()
    if text == "beginning":
        return "beginning"
    if text == "end":
        return "end"
    if re.fullmatch(r"[0-9]{1,20}", text):
        if int(text) in _PLAUSIBLE_MILLISECONDS:
            return int(text)
    else:
        with suppress(ValueError):
            return max(0, epoch_ms(datetime.fromisoformat(text)))
    raise SettingsError(
        "--from must be beginning, end, a time like 2026-01-31T09:00:00Z, or epoch milliseconds "
        f"(13 digits), not {excerpt(text)}"
    )
