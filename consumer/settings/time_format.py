"""Checks --time-zone and --time-format, and reads text by a `strptime` pattern.

Python's `strptime` is not used. It takes month names from the process's locale and zone names from
the machine, so two workers could disagree. It also stops at six digits of a fraction, and reads
`2026131` as a date for `%Y%m%d`. Here a pattern becomes a regular expression, with English names.
"""

import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from .time_zones import parse_time_zone

MAX_FORMAT_LENGTH = 100

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS, start=1)}
_FIRST_SHORT_YEAR = 69  # as in POSIX, %y runs from 1969 to 2068
_SPACES = "[ \t\u00a0\u202f]+"  # Java writes a narrow no-break space before AM and PM
_EXAMPLE = "'%Y-%m-%d %H:%M:%S'"


class _Directive(NamedTuple):
    """What one letter of a pattern stands for."""

    part: str  # of a time
    regex: str
    digits: int = 0  # the width of a number whose leading zeros may be left out


def _names(names: tuple[str, ...]) -> str:
    """Return a regular expression for these names, whole or as their first three letters."""
    return "|".join(f"{name[:3]}(?:{name[3:]})?" for name in names)


_DIRECTIVES = {
    "Y": _Directive("year", "[0-9]{4}"),
    "y": _Directive("year", "[0-9]{2}"),
    "m": _Directive("month", "[0-9]", 2),
    "b": _Directive("month", f"sept|{_names(_MONTHS)}"),
    "d": _Directive("day", "[0-9]", 2),
    "j": _Directive("day", "[0-9]", 3),
    "a": _Directive("weekday", _names(_WEEKDAYS)),
    "H": _Directive("hour", "[0-9]", 2),
    "I": _Directive("hour", "[0-9]", 2),
    "p": _Directive("half of the day", "am|pm"),
    "M": _Directive("minute", "[0-9]", 2),
    "S": _Directive("second", "[0-9]", 2),
    "f": _Directive("fraction of a second", "[0-9]{1,9}"),
    "z": _Directive("offset", "z|[+-][0-9]{2}(?::?[0-9]{2})?"),
    "Z": _Directive("zone", "[a-z][a-z0-9_/+:-]*|[+-][0-9]{2}(?::?[0-9]{2})?"),
}
_SYNONYMS = {
    "%B": "%b",
    "%h": "%b",
    "%A": "%a",
    "%e": "%d",
    "%k": "%H",
    "%l": "%I",
    "%:z": "%z",
    **{f"%-{letter}": f"%{letter}" for letter in "mdjHIMS"},
    "%F": "%Y-%m-%d",
    "%D": "%m/%d/%y",
    "%T": "%H:%M:%S",
    "%R": "%H:%M",
}
_PARTS_BY_SIZE = ("year", "month", "day", "hour", "minute", "second", "fraction of a second")
_TOKEN = re.compile(r"[.,]%f|%[-:]?.?|\s+|.", re.DOTALL)
# A zone that is spelled out at the end of a pattern, as in %H:%M:%SZ.
_LITERAL_ZONE = re.compile(r"(?:%[A-Za-z]|[^%A-Za-z])(Z|UTC|GMT|[+-][0-9]{2}:?[0-9]{2})\]?\Z")
_JAVA_LETTERS = re.compile(r"yy|YY|MM|dd|DD|HH|hh|mm|ss")


class WrittenTime(NamedTuple):
    """A time as some text states it."""

    clock: datetime  # with no zone
    zone: str | None  # an offset or a name, or None if the text has neither


class TimeFormat:
    """A compiled `strptime` pattern. Constructing it raises SettingsError for a wrong pattern."""

    def __init__(self, pattern: str) -> None:
        if len(pattern) > MAX_FORMAT_LENGTH:
            raise _format_error(pattern, f"has over {MAX_FORMAT_LENGTH} characters; shorten it")
        self.pattern = pattern
        expanded = _TOKEN.sub(lambda token: _SYNONYMS.get(token[0], token[0]), pattern.strip())
        tokens = _TOKEN.findall(expanded)
        letters = _directive_letters(pattern, tokens)
        _check_parts(pattern, letters)
        neighbours = zip(["", *tokens[:-1]], tokens, [*tokens[1:], ""], strict=True)
        regex = "".join(_token_regex(*three) for three in neighbours)
        self._regex = re.compile(regex, re.ASCII | re.IGNORECASE)
        literal_zone = _LITERAL_ZONE.search(expanded)
        self._literal_zone = literal_zone[1] if literal_zone else None
        self.has_zone = bool(literal_zone) or "z" in letters or "Z" in letters

    def read(self, text: str) -> WrittenTime | None:
        """Return the time that all of `text` states, or None if it does not fit the pattern."""
        match = self._regex.fullmatch(text)
        if match is None:
            return None
        found = match.groupdict()
        try:
            clock = _build_clock(found)
        except (ValueError, OverflowError):  # like 30 February
            return None
        return WrittenTime(clock, found.get("z") or found.get("Z") or self._literal_zone)


@lru_cache(maxsize=128)
def compile_time_format(pattern: str) -> TimeFormat:
    """Return the `TimeFormat` of a pattern, which is compiled only once."""
    return TimeFormat(pattern)


def check_time_settings(time_zone: str | None, time_format: str | None) -> None:
    """Raise SettingsError for a wrong zone, a wrong pattern, or a pattern that lacks a zone."""
    if time_zone is not None:
        parse_time_zone(time_zone)
    if time_format is not None and not compile_time_format(time_format).has_zone and not time_zone:
        raise _format_error(
            time_format, "has no offset (%z); add --time-zone, like UTC or Europe/Paris"
        )


def _format_error(pattern: str, problem: str) -> SettingsError:
    return SettingsError(f"--time-format {excerpt(pattern)} {problem}")


def _directive_letters(pattern: str, tokens: list[str]) -> list[str]:
    """Return the letter of each directive among the tokens. Raise if one is unknown."""
    directives = [token.lstrip(".,") for token in tokens if "%" in token and token != "%%"]
    if not directives and _JAVA_LETTERS.search(pattern):
        raise _format_error(
            pattern,
            f"is not a strptime pattern; write Java's 'yyyy-MM-dd HH:mm:ss' as {_EXAMPLE}, "
            "its SSS as %f, its MMM as %b, and its XXX or Z as %z",
        )
    for directive in directives:
        if directive == "%s":
            raise _format_error(pattern, "has %s; leave the flag out for times since the epoch")
        if directive[1:] not in _DIRECTIVES:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise _format_error(
                pattern, f"has the unknown directive {excerpt(directive)}; use {known} or %%"
            )
    return [directive[1:] for directive in directives]


def _check_parts(pattern: str, letters: list[str]) -> None:
    """Check that the directives state one time: no part twice, and none without the larger ones."""
    parts = [_DIRECTIVES[letter].part for letter in letters]
    if "j" in letters:
        parts.append("month")
    hint = f"%m is the month and %M the minute, as in {_EXAMPLE}"
    for part in parts:
        if parts.count(part) > 1:
            raise _format_error(pattern, f"has the {part} twice; {hint}")
    if "year" not in parts:
        raise _format_error(
            pattern,
            f"has no year; add %Y, as in {_EXAMPLE}. Times that are written with no year "
            "cannot be used",
        )
    smallest = max(index for index, part in enumerate(_PARTS_BY_SIZE) if part in parts)
    for part in _PARTS_BY_SIZE[:smallest]:
        if part not in parts:
            raise _format_error(
                pattern, f"has the {_PARTS_BY_SIZE[smallest]} but no {part}; {hint}"
            )
    if ("I" in letters) != ("p" in letters):
        raise _format_error(pattern, "must have both %I and %p (AM or PM), or else %H alone")


def _token_regex(before: str, token: str, after: str) -> str:
    """Return the regular expression for one token of a pattern, which lies between two others."""
    if token.isspace():
        return _SPACES
    if token in (".%f", ",%f"):  # many programs leave out a fraction of zero
        return f"(?:[.,](?P<f>{_DIRECTIVES['f'].regex}))?"
    if token == "%%" or not token.startswith("%"):
        return re.escape(token[0])
    letter = token[1]
    _, regex, digits = _DIRECTIVES[letter]
    if digits:
        # Where numbers touch, only their widths show where each one ends.
        min_digits = digits if _is_number(before) or _is_number(after) else 1
        regex += f"{{{min_digits},{digits}}}"
    return f"(?P<{letter}>{regex})"


def _is_number(token: str) -> bool:
    directive = _DIRECTIVES.get(token[1:]) if token.startswith("%") else None
    return directive is not None and directive.regex.startswith("[0-9]")


def _build_clock(found: dict[str, str]) -> datetime:
    """Build a datetime with no zone from the text of each directive. Raise if there is none."""
    if "y" in found:
        year = int(found["y"])
        year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
    else:
        year = int(found["Y"])
    month = _MONTH_NUMBERS[found["b"][:3].lower()] if "b" in found else int(found.get("m", 1))
    hour = int(found.get("H", 0))
    if "I" in found:
        if not 1 <= int(found["I"]) <= 12:
            raise ValueError
        hour = int(found["I"]) % 12 + (12 if found["p"].lower() == "pm" else 0)
    second = int(found.get("S", 0))
    if second == 60:  # a leap second
        second = 59
    microsecond = int((found.get("f") or "")[:6].ljust(6, "0"))
    day = int(found.get("d", 1))
    clock = datetime(year, month, day, hour, int(found.get("M", 0)), second, microsecond)
    if "j" in found:
        clock += timedelta(days=int(found["j"]) - 1)
        if clock.year != year:
            raise ValueError
    return clock
