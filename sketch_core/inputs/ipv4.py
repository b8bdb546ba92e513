"""IPv4 addresses and CIDR blocks as integers. An address's code is its 32-bit number."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address

import numpy as np

from ..errors import InputError, excerpt
from ..integers import PADDING

LAST_ADDRESS = 2**32 - 1
_LONGEST = 64
_NUMBER = re.compile(r"0|[1-9][0-9]{0,9}")
_BLOCK = re.compile(r"((?:[0-9]{1,3}\.){3}[0-9]{1,3})(?:/([12]?[0-9]|3[0-2]))?")


def parse_ipv4(value: object) -> int:
    """From 10.0.0.1, from that address's number, or from ::ffff:10.0.0.1."""
    number = -1
    if isinstance(value, int | np.integer | IPv4Address) and not isinstance(value, bool):
        number = int(value)
    elif isinstance(value, str | bytes | bytearray) and len(value) <= _LONGEST:
        number = _parse_address(value if isinstance(value, str) else value.decode(errors="replace"))
    if not 0 <= number <= LAST_ADDRESS:
        hint = "; ask for a block as a range" if isinstance(value, str) and "/" in value else ""
        raise InputError(f"{excerpt(value)} is not an IPv4 address like 10.0.0.1{hint}")
    return number


def parse_cidr(value: object) -> tuple[int, int]:
    """The first and last address of a block like 10.0.0.0/8. An address alone is a block of one."""
    text = str(value) if isinstance(value, IPv4Network) else value
    match = _BLOCK.fullmatch(text.strip(PADDING)) if isinstance(text, str) else None
    if match is None or (first := _parse_address(match[1])) < 0:
        raise InputError(f"{excerpt(value)} is not a CIDR block like 10.0.0.0/8")
    size = 1 << (32 - int(match[2] or 32))
    if first % size:
        block = f"{format_address(first - first % size)}/{match[2]}"
        raise InputError(f"{excerpt(value)} does not begin at its block's start; write {block}")
    return first, first + size - 1


def format_address(number: int) -> str:
    return str(IPv4Address(number))


def _parse_address(text: str) -> int:
    text = text.strip(PADDING)
    if _NUMBER.fullmatch(text):
        return int(text)
    with suppress(ValueError):
        address = IPv6Address(text).ipv4_mapped if ":" in text else IPv4Address(text)
        if address is not None:
            return int(address)
    return -1
