"""The small languages of single settings: names, sizes, ranges, paths, addresses.

Moments and lengths of time, to and from text.

The text of a small file of settings.
"""

import codecs
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Literal, TypeAlias

from sketch_core import InputError
from sketch_core.worker_api import END_OF_TIME, excerpt, parse_cidr, parse_ipv4

from ..errors import SettingsError

MAX_TOPIC_LENGTH = 249


def check_name(what: str, name: object, longest: int = MAX_TOPIC_LENGTH) -> None:
    """Kafka's rule for topic names, which also makes a name safe as a folder's."""
    valid = isinstance(name, str) and re.fullmatch(rf"[A-Za-z0-9._-]{{1,{longest}}}", name)
    if not valid or name in {".", ".."}:
        raise SettingsError(
            f"{what} {excerpt(name)} is not valid; "
            f"use 1 to {longest} ASCII letters, digits, '.', '_' and '-'"
        )


def parse_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([+-]?[0-9]{1,30}) *: *([+-]?[0-9]{1,30})", text.strip())
    if match is None:
        raise SettingsError(f"range must be LOW:HIGH, like 0:65535, not {excerpt(text)}")
    low, high = int(match[1]), int(match[2])
    if low > high:
        raise SettingsError(f"range {low}:{high} runs backwards; write the lower end first")
    return low, high


def parse_address_range(text: str) -> tuple[int, int]:
    first, colon, last = text.partition(":")
    try:
        low, high = (parse_ipv4(first), parse_ipv4(last)) if colon else parse_cidr(text)
    except InputError as error:
        raise SettingsError(f"range must be a CIDR block or LOW:HIGH: {error}") from None
    if low > high:
        raise SettingsError(f"range {excerpt(text)} runs backwards; write the lower end first")
    return low, high


def parse_bytes(what: str, text: str) -> int:
    match = re.fullmatch(r"([0-9]{0,15}\.?[0-9]{1,15}) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if match is None:
        raise SettingsError(f"{what} must be a size like 500kB, 64MB or 2GiB, not {excerpt(text)}")
    unit = (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    return int(float(match[1]) * unit)


def parse_path(what: str, text: str) -> Path:
    if text and "\0" not in text:
        with suppress(RuntimeError):  # ~name, where there is no such user
            return Path(text).expanduser()
    raise SettingsError(f"{what} {excerpt(text)} is not a path; write it in full")


def parse_listen_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text.strip())
    if match is None or int(match[3]) > 65535:
        raise SettingsError(f"listen must be HOST:PORT, like 127.0.0.1:9753, not {excerpt(text)}")
    return match[1] or match[2], int(match[3])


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


MAX_FILE_BYTES = 1 << 20


def read_settings_file(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{file} is over {MAX_FILE_BYTES} bytes; is it the right file?")
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if marked_utf16 else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = error.object[: error.start].decode(encoding, "replace") + "\0"
    if "\0" in text:  # as is also so for UTF-16 with no mark
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SettingsError(f"{file}, line {line}: not UTF-8; save the file as UTF-8")
    return text
