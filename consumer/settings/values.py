"""The small languages of single settings: names, sizes, ranges, paths, addresses."""

import re
from contextlib import suppress
from pathlib import Path

from sketch_core import InputError
from sketch_core.addresses import parse_cidr, parse_ipv4
from sketch_core.excerpts import excerpt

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
