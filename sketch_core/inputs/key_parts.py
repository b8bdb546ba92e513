"""Joins the parts of a composite key into one text key, and splits that key again.

The parts are separated by the byte 0x1F. Inside a part, 0x1B is written as 0x1B 0x5B and 0x1F as
0x1B 0x5F, so different parts never give the same key. The joined key is hashed and kept as any
text key is, which makes this part of the stored format (docs/snapshot-format.md).

People write a composite key as a JSON array, like ["a", "b"]. That form is read and written here
too.
"""

import json
from collections.abc import Sequence
from string import ascii_lowercase

import msgspec

from ..errors import InputError, excerpt
from .arrays import key_bytes

SEPARATOR = b"\x1f"
_ESCAPE = b"\x1b"
_ESCAPED_SEPARATOR = b"\x1b\x5f"
_ESCAPED_ESCAPE = b"\x1b\x5b"


def join_key_parts(parts: Sequence[bytes]) -> bytes:
    """Return the text key that stands for these parts. There must be at least one."""
    key = SEPARATOR.join(parts)
    # Integers, because `in` finds one several times faster than it finds a bytes object.
    if _ESCAPE[0] in key or key.count(SEPARATOR) >= len(parts):
        return SEPARATOR.join(map(_escape, parts))
    return key


def join_key_part_columns(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    """Do as `join_key_parts` for many keys. Each column has one part of every key."""
    all_bytes = b"".join(map(b"".join, columns))
    needs_escapes = _ESCAPE in all_bytes or SEPARATOR in all_bytes
    join = join_key_parts if needs_escapes else SEPARATOR.join
    return list(map(join, zip(*columns, strict=True)))


def split_key_parts(key: bytes) -> list[bytes]:
    """Return the parts of a joined key.

    A truncated key gives the parts that it has, and the last of them may be cut short.
    """
    whole_escapes = key.removesuffix(_ESCAPE)  # truncation can cut an escape in half
    return [_unescape(part) for part in whole_escapes.split(SEPARATOR)]


def parse_key_parts(key: object, part_count: int) -> list[bytes]:
    """Return the bytes of each part of a list or a tuple, or raise InputError.

    There must be `part_count` parts, and each must be valid as a text key.
    """
    if not isinstance(key, list | tuple) or len(key) != part_count:
        given = f"an array of {len(key)}" if isinstance(key, list | tuple) else excerpt(key)
        example = format_key_parts(list(ascii_lowercase[:part_count]))
        raise InputError(
            f"this sketch's keys have {part_count} parts, so write each key as an array like "
            f"{example} (in a shell, '{example}'), not {given}"
        )
    parts = []
    for number, part in enumerate(key, 1):
        try:
            parts.append(key_bytes(part))
        except InputError as error:
            raise InputError(f"in part {number}, {error}") from None
    return parts


def parse_json_array(key: object) -> list[object] | None:
    """Return the array that a key spells in JSON, or None if the key is not such text."""
    if not isinstance(key, str) or not key.lstrip().startswith("["):
        return None
    try:
        return msgspec.json.decode(key, type=list[object])
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None


def format_key_parts(parts: Sequence[object]) -> str:
    """Return the parts as a JSON array in which every unprintable character is escaped."""
    text = json.dumps(parts, ensure_ascii=False)
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def _escape(part: bytes) -> bytes:
    return part.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(SEPARATOR, _ESCAPED_SEPARATOR)


def _unescape(part: bytes) -> bytes:
    return part.replace(_ESCAPED_SEPARATOR, SEPARATOR).replace(_ESCAPED_ESCAPE, _ESCAPE)
