"""Parses deltas for --round: to the nearest of the sketch's smallest units, and half to even.

Rounding is done on the decimal digits that the record has, so 2.675 is a tie, though the nearest
binary float is not.
"""

import decimal
from decimal import Decimal

import numpy as np

from sketch_core import InputError
from sketch_core.worker_api import Int64s, ParsedValues, parse_numbers, to_int64

from ..expressions.operators import Failure, to_number

# Enough for any 64-bit number of units. A larger number gives NaN.
_ROUNDING = decimal.Context(prec=40, rounding=decimal.ROUND_HALF_EVEN, traps=[])


def parse_rounded(values: list[object], scale: int) -> ParsedValues:
    """Convert each value to an integer: the value times 10**scale, rounded."""
    numbers = np.empty(len(values), np.int64)
    errors = {}
    unit = Decimal(f"1e-{scale}")
    for index in parse_numbers(values, scale, numbers):
        try:
            numbers[index] = to_int64(_round(values[index], unit), scale)
        except InputError as error:
            errors[index] = error.with_traceback(None)
    return ParsedValues(numbers, errors)


def divide_rounded(numbers: Int64s, divisor: int) -> Int64s:
    """Divide by a power of ten, and round half to even."""
    quotients, remainders = np.divmod(numbers, divisor)
    half = divisor // 2
    rounds_up = (remainders > half) | ((remainders == half) & (quotients % 2 == 1))
    rounded: Int64s = quotients + rounds_up
    return rounded


def _round(value: object, unit: Decimal) -> object:
    """Round a number that has a fraction. Leave any other value, for `to_int64` to judge."""
    number = to_number(value.decode(errors="replace") if isinstance(value, bytes) else value)
    if isinstance(number, Failure):
        return _tiny_to_zero(value)
    if not isinstance(number, Decimal):
        return value
    rounded = _ROUNDING.quantize(number, unit)
    return value if rounded.is_nan() or rounded == number else rounded


def _tiny_to_zero(value: object) -> object:
    """Round a number like 5e-324, whose digits lie too far out for arithmetic."""
    try:
        to_int64(value, 18)
    except InputError as error:
        if error.reason == "too_precise":
            return 0
    return value
