"""Columns of keys and deltas to int64 arrays.

The kernel converts the plain entries; the rest are judged here one by one, so both
kernels accept and refuse the same values. 42, "42" and b"42" are one key.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import kernel
from ..errors import InputError, excerpt
from ..hashing import hash_text
from ..integers import INT64_MAX, Int64s, to_int64
from .ipv4 import LAST_ADDRESS, format_address, parse_ipv4

KeyType: TypeAlias = Literal["text", "int", "ipv4"]


class ParsedValues(NamedTuple):
    """`values[i]` is meaningful only where `i` is not in `faults`."""

    values: Int64s
    faults: dict[int, InputError]


def key_bytes(key: object) -> bytes:
    """The bytes by which a text key is compared."""
    if isinstance(key, bytes | bytearray):
        return bytes(key)
    if isinstance(key, str):
        try:
            return key.encode()
        except UnicodeEncodeError:
            raise InputError(f"{excerpt(key)} is not valid Unicode; pass it as bytes") from None
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if int(key).bit_length() > 1024:
            raise InputError(f"{excerpt(key)} is too long for a key; pass it as text")
        return b"%d" % int(key)
    raise InputError(f"{excerpt(key)} is not text, bytes or an integer")


def key_from_hash(code: int, key_type: KeyType) -> int | str:
    """The key that has this code, where keys are not text."""
    return format_address(code) if key_type == "ipv4" else code


def hash_keys(keys: list[object], key_type: KeyType) -> ParsedValues:
    """The code of each key."""
    if key_type == "int":
        return parse_scaled(keys)
    key_hashes = np.empty(len(keys), np.int64)
    if key_type == "ipv4":
        left = kernel.parse_addresses(keys, key_hashes)
        return _finish(key_hashes, left, lambda index: parse_ipv4(keys[index]))
    left = kernel.hash_texts(keys, key_hashes)
    return _finish(key_hashes, left, lambda index: hash_text(key_bytes(keys[index])))


def parse_scaled(values: list[object], scale: int = 0) -> ParsedValues:
    """Each value times 10**scale."""
    numbers = np.empty(len(values), np.int64)
    left = kernel.parse_numbers(values, scale, numbers)
    return _finish(numbers, left, lambda index: to_int64(values[index], scale))


def to_int64_array(column: Iterable[object], kind: KeyType, name: str) -> Int64s:
    """A caller's list or array as codes or numbers, or an error naming the first bad entry."""
    return with_texts(column, kind, name)[0]


def with_texts(column: Iterable[object], kind: KeyType, name: str) -> tuple[Int64s, list[object]]:
    """As `to_int64_array`; and the entries themselves, where they are text."""
    entries = to_array_or_list(column, kind, name)
    if not isinstance(entries, list):
        return entries, []
    values, faults = hash_keys(entries, kind)
    for index, fault in faults.items():
        raise InputError(f"{name}[{index}]: {fault}", fault.reason)
    return values, entries if kind == "text" else []


def to_array_or_list(column: Iterable[object], kind: KeyType, name: str) -> Int64s | list[object]:
    """An array where a caller's column holds codes already, and otherwise a list."""
    if hasattr(column, "__array__") and not np.ma.is_masked(column):
        array = np.asarray(column)
        if array.ndim != 1:
            raise InputError(f"{name} must have one dimension, not {array.ndim}")
        if _holds_codes(array, kind):
            return np.require(array, np.int64, ["C", "A"])
        column = array.tolist()
    if isinstance(column, str | bytes | bytearray | Mapping) or not isinstance(column, Iterable):
        raise InputError(f"{name} must be a list or an array, not {excerpt(column)}")
    return column if type(column) is list else list(column)


def _holds_codes(array: NDArray[Any], kind: KeyType) -> bool:
    if kind == "text" or array.dtype.kind not in "iu":
        return False
    if kind == "ipv4":
        return bool(array.min(initial=0) >= 0 and array.max(initial=0) <= LAST_ADDRESS)
    return array.dtype.kind == "i" or bool(array.max(initial=0) <= INT64_MAX)


def _finish(values: Int64s, left: list[int], convert: Callable[[int], int]) -> ParsedValues:
    faults = {}
    for index in left:
        try:
            values[index] = convert(index)
        except InputError as fault:
            faults[index] = fault.with_traceback(None)
    return ParsedValues(values, faults)
