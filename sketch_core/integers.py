"""Converts one key or delta to a 64-bit integer, exactly: no arithmetic is done in floats."""

import operator
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, excerpt

Int64s: TypeAlias = NDArray[np.int64]
UInt64s: TypeAlias = NDArray[np.uint64]
Integers: TypeAlias = NDArray[Any]  # of any width, or Python's own (dtype object)

INT64_MIN = -(2**63)
INT64_MAX = 2**63 - 1
MAX_NUMBER_LENGTH = 128
PADDING = " \t\r\n\ufeff"  # characters that are ignored around a number or an address

# The groups are the sign, the digits before and after the point, and the exponent.
_DECIMAL = re.compile(r"([+-]?)(?=\.?[0-9])([0-9]*)(?:\.([0-9]*))?(?:[eE]([+-]?[0-9]+))?")
_WITH_SEPARATORS = re.compile(r"[+-]?[0-9.]+(?:[,_' \u00a0\u202f][0-9.]+)+")


def joined(arrays: Sequence[Int64s]) -> Int64s:
    """Concatenate arrays. The result must not be changed.

    numpy would release the GIL for each array, and getting it back can take far longer than a copy.
    """
    parts = [np.ascontiguousarray(array, np.int64) for array in arrays]
    if len(parts) == 1:
        return parts[0]
    return np.frombuffer(b"".join(parts), np.int64)  # type: ignore[arg-type]


def to_int64(value: object, scale: int = 0) -> int:
    """Return `value` times 10**scale, which must be a whole number that fits in 64 bits."""
    if isinstance(value, bytes | bytearray | str):
        number = _parse_decimal(value, scale)
    elif isinstance(value, bool | np.bool_):
        raise InputError(f"{value} is a boolean, not a number", "boolean")
    elif isinstance(value, float | np.floating):
        if 2**53 < abs(float(value)) < float("inf"):
            raise InputError(f"the float {value} may have lost digits; pass an int", "too_large")
        number = _parse_decimal(repr(float(value)), scale)
    elif isinstance(value, Decimal):
        number = _parse_decimal(str(value), scale)
    elif isinstance(value, SupportsIndex) and not isinstance(value, np.ndarray):
        number = operator.index(value) * 10**scale
    else:
        raise InputError(f"{excerpt(value)} is not a number", "not_a_number")
    if not INT64_MIN <= number <= INT64_MAX:
        raise InputError(f"{excerpt(value)} does not fit in 64 bits", "too_large")
    return number


def _parse_decimal(value: bytes | bytearray | str, scale: int) -> int:
    """Parse text like -19.99 or 5e3, and return it times 10**scale, which must be whole."""
    if len(value) > MAX_NUMBER_LENGTH:
        raise InputError(
            f"{excerpt(value)} is longer than a number may be ({MAX_NUMBER_LENGTH} characters)",
            "not_a_number",
        )
    text = value if isinstance(value, str) else value.decode(errors="replace")
    text = text.strip(PADDING)
    match = _DECIMAL.fullmatch(text)
    if match is None:
        raise _not_a_number_error(text, excerpt(value))
    sign, whole, fraction, exponent = match.groups("")
    digits = int(sign + whole + fraction)
    # The result is digits * 10**shift.
    shift = int(exponent or 0) + scale - len(fraction)
    # Beyond these shifts the outcome is the same, and 10**shift would be costly.
    shift = max(-MAX_NUMBER_LENGTH, min(shift, MAX_NUMBER_LENGTH))
    number, remainder = divmod(digits * 10 ** max(shift, 0), 10 ** max(-shift, 0))
    if remainder:
        problem = f"has more than {scale} decimal places" if scale else "is not a whole number"
        raise InputError(f"{excerpt(value)} {problem}", "too_precise")
    return int(number)


def _not_a_number_error(text: str, quoted: str) -> InputError:
    """Build the error that says why `text` is not a number. The message shows `quoted`."""
    word = text.lower().lstrip("+-")
    if not text:
        return InputError("it is empty", "empty")
    if word in {"nan", "inf", "infinity"}:
        return InputError(f"{quoted} is not a finite number", "not_finite")
    if word in {"true", "false"}:
        return InputError(f"{quoted} is a boolean, not a number", "boolean")
    if _WITH_SEPARATORS.fullmatch(text):
        return InputError(
            f"{quoted} has a separator; write plain digits, with '.' before any decimals",
            "separator",
        )
    return InputError(f"{quoted} is not a number", "not_a_number")


def run_starts(sorted_values: Int64s) -> Int64s:
    """Return the index at which each run of equal values starts."""
    return np.flatnonzero(np.diff(sorted_values, prepend=~sorted_values[:1]))
