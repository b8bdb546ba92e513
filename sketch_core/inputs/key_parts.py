"""Joins the parts of a composite key into one text key, and splits that key again.

The parts are separated by the byte 0x1F. Inside a part, 0x1B is written as 0x1B 0x5B and 0x1F as
0x1B 0x5F, so different parts never give the same key. The joined key is hashed and kept as any
text key is, which makes this part of the stored format (docs/snapshot-format.md).
"""

from collections.abc import Sequence

_SEPARATOR = b"\x1f"
_ESCAPE = b"\x1b"
_ESCAPED_SEPARATOR = b"\x1b\x5f"
_ESCAPED_ESCAPE = b"\x1b\x5b"


def join_key_parts(parts: Sequence[bytes]) -> bytes:
    """Return the text key that stands for these parts. There must be at least one."""
    key = _SEPARATOR.join(parts)
    # Integers, because `in` finds one several times faster than it finds a bytes object.
    if _ESCAPE[0] in key or key.count(_SEPARATOR) >= len(parts):
        return _SEPARATOR.join(map(_escape, parts))
    return key


def split_key_parts(key: bytes) -> list[bytes]:
    """Return the parts of a joined key.

    A truncated key gives the parts that it has, and the last of them may be cut short.
    """
    whole_escapes = key.removesuffix(_ESCAPE)  # truncation can cut an escape in half
    return [_unescape(part) for part in whole_escapes.split(_SEPARATOR)]


def _escape(part: bytes) -> bytes:
    return part.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_SEPARATOR, _ESCAPED_SEPARATOR)


def _unescape(part: bytes) -> bytes:
    return part.replace(_ESCAPED_SEPARATOR, _SEPARATOR).replace(_ESCAPED_ESCAPE, _ESCAPE)
