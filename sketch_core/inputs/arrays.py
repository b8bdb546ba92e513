"""Converts lists and arrays of keys or deltas to int64 arrays.

The kernel converts the common forms, and returns the indexes of the entries that it skipped. Those
are converted here, one by one, so both kernels accept and reject the same values.

42, "42" and b"42" are one key.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import kernel
from ..errors import InputError, InputTypeError, excerpt
from ..hashing import hash_text
from ..integers import INT64_MAX, Int64s, to_int64
from .ip import canonical_ip_keys
from .ipv4 import LAST_ADDRESS, format_address, parse_ipv4

KeyType: TypeAlias = Literal["text", "int", "ipv4", "ip"]
# The key types whose key hash is a hash of text, so that `top` needs the raw key.
HASHED_KEY_TYPES: tuple[KeyType, ...] = ("text", "ip")
T = TypeVar("T")


class ParsedValues(NamedTuple):
    """The converted entries of a list, and the error for each entry that was rejected."""

    values: Int64s  # undefined at a rejected entry
    errors: dict[int, InputError]  # by index, in rising order


def key_bytes(key: object) -> bytes:
    """Return the bytes by which a text key is compared."""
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


def key_from_hash(key_hash: int, key_type: KeyType) -> int | str:
    """Return the integer or address that has this key hash. A text key cannot be recovered."""
    return format_address(key_hash) if key_type == "ipv4" else key_hash


def hash_keys(keys: list[object], key_type: KeyType) -> ParsedValues:
    """Convert each key to its key hash."""
    if key_type == "int":
        return parse_scaled(keys)
    if key_type == "ip":
        canonical_keys, errors = canonical_ip_keys(keys)
        return ParsedValues(hash_keys(canonical_keys, "text").values, errors)
    key_hashes = np.empty(len(keys), np.int64)
    if key_type == "ipv4":
        skipped = kernel.parse_addresses(keys, key_hashes)
        return _convert_skipped(key_hashes, skipped, lambda index: parse_ipv4(keys[index]))
    skipped = kernel.hash_text_keys(keys, key_hashes)
    return _convert_skipped(key_hashes, skipped, lambda index: hash_text(key_bytes(keys[index])))


def parse_scaled(values: list[object], scale: int = 0) -> ParsedValues:
    """Convert each value to an integer: the value times 10**scale."""
    numbers = np.empty(len(values), np.int64)
    skipped = kernel.parse_numbers(values, scale, numbers)
    return _convert_skipped(numbers, skipped, lambda index: to_int64(values[index], scale))


def to_int64_array(values: Iterable[object], key_type: KeyType, name: str) -> Int64s:
    """Convert a caller's keys to key hashes. With `key_type` "int", it converts deltas too.

    Raise InputError for the first bad entry. The message refers to the values as `name`.
    """
    converted, _ = to_hashes_and_raw_keys(values, key_type, name)
    return converted


def to_hashes_and_raw_keys(
    values: Iterable[object], key_type: KeyType, name: str
) -> tuple[Int64s, list[object]]:
    """Convert as `to_int64_array` does. Also return the raw keys, or [] if the type has none."""
    entries = to_array_or_list(values, key_type, name)
    if not isinstance(entries, list):
        return entries, []
    if key_type == "ip":
        entries, errors = canonical_ip_keys(entries)
        _raise_first(errors, name)
        key_type = "text"
    try:
        key_hashes, errors = hash_keys(entries, key_type)
    except TypeError as error:  # an entry claims to be an integer, as numpy's timedelta64 does
        raise InputTypeError(f"{name} has an entry that cannot be read: {error}") from error
    _raise_first(errors, name)
    raw_keys = entries if key_type == "text" else []
    return key_hashes, raw_keys


def to_array_or_list(
    values: Iterable[object], key_type: KeyType, name: str
) -> Int64s | list[object]:
    """Return a caller's values as an int64 array if they need no conversion, or else as a list."""
    array = _as_array(values, name)
    if array is not None:
        if array.ndim != 1:
            raise InputError(f"{name} must have one dimension, not {array.ndim}")
        if _holds_key_hashes(array, key_type):
            return np.require(array, np.int64, ["C", "A"])
        values = array.tolist()
    if type(values) is list:
        return values
    if isinstance(values, str | bytes | bytearray | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or an array, not {excerpt(values)}")
    return list(iterate(values, name))


def iterate(values: Iterable[T], name: str) -> Iterator[T]:
    """Return an iterator over a caller's values, or raise InputError if they give none.

    An array or a memoryview of the wrong shape passes for an `Iterable`, and fails only here.
    """
    try:
        return iter(values)
    except (TypeError, NotImplementedError) as error:
        raise InputTypeError(f"{name} must be a list or an array of one dimension") from error


def _raise_first(errors: dict[int, InputError], name: str) -> None:
    """Raise the error of the first rejected entry, if there is one, with the entry's index."""
    if errors:
        index = min(errors)
        raise InputError(f"{name}[{index}]: {errors[index]}", errors[index].reason)


def _as_array(values: object, name: str) -> NDArray[Any] | None:
    """Return array-like values as a numpy array. Return None for others, or if any is masked."""
    if not hasattr(values, "__array__"):
        return None
    try:
        return None if np.ma.is_masked(values) else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{name} cannot be read as an array: {error}") from error


def _holds_key_hashes(array: NDArray[Any], key_type: KeyType) -> bool:
    """Return whether every entry is an integer that is a valid key of this type as it stands."""
    if key_type in HASHED_KEY_TYPES or array.dtype.kind not in "iu":
        return False
    if key_type == "ipv4":
        return bool(array.min(initial=0) >= 0 and array.max(initial=0) <= LAST_ADDRESS)
    return array.dtype.kind == "i" or bool(array.max(initial=0) <= INT64_MAX)


def _convert_skipped(
    values: Int64s, skipped: list[int], convert: Callable[[int], int]
) -> ParsedValues:
    """Fill in each entry that the kernel skipped with `convert(index)`, and collect the errors."""
    errors = {}
    for index in skipped:
        try:
            values[index] = convert(index)
        except InputError as error:
            errors[index] = error.with_traceback(None)
    return ParsedValues(values, errors)
