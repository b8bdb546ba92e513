"""What each operator and function of an expression gives, for the values of one row.

A value is None, a boolean, a number, text, binary data (bytes), an array or an object (a dict).
Nothing here raises for a bad value. The result is a `Failure`, so that one bad record does not stop
its batch, and so that a failure in a branch that is not chosen does no harm.

Arithmetic is exact. A number is an int if it can be, a Decimal if it has a short decimal form, and
otherwise a Fraction.
"""

import decimal
import ipaddress
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from sketch_core import InputError
from sketch_core.worker_api import MAX_NUMBER_LENGTH, PADDING, canonical_ip, excerpt, to_int64

from ..errors import BadRecordError
from ..json_text import parse_json
from .syntax import Field

Number: TypeAlias = int | Decimal | Fraction

MAX_NUMBER_DIGITS = 200  # in the numerator, and in the denominator
NUMBER_LIMIT: int = 10**MAX_NUMBER_DIGITS
# A result that this context can hold exactly is within the limit. It raises for any other result.
DECIMALS = decimal.Context(
    prec=100,
    Emin=-99,
    Emax=99,
    traps=[decimal.Inexact, decimal.InvalidOperation, decimal.DivisionByZero],
)
EXACT_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
DECIMAL_OPERATORS: dict[str, Callable[[Any, Any], Decimal]] = {
    "+": DECIMALS.add,
    "-": DECIMALS.subtract,
    "*": DECIMALS.multiply,
    "/": DECIMALS.divide,
}
ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

# The same spellings as a delta has.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]([+-]?[0-9]+))?")
_MAX_EXPONENT = 1000
_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True)
class Failure:
    """The result of an expression that cannot be evaluated for one row.

    An operator gives `problem` as the rest of a sentence about the operand at position `operand`.
    The evaluator then puts that operand's name in front, and sets `operand` to None.
    """

    reason: str  # one of those in docs/formats.md, or NULL
    problem: str
    operand: int | None = None
    field: Field | None = None  # under NULL, the field that is null or missing, if it is one


NULL = "null"  # the reason when a value is needed and is None
_TOO_LARGE = Failure("too_large", f"has over {MAX_NUMBER_DIGITS} digits", 0)


def show(value: object) -> str:
    """Write a value for a message, short and printable."""
    if isinstance(value, Decimal | Fraction):
        return excerpt(str(value)).replace("'", "")
    return "null" if value is None else excerpt(value)


def to_number(value: object, operand: int = 0) -> Number | Failure:
    """Return the number that a value is or spells. A float is its shortest decimal."""
    if isinstance(value, bool):
        return Failure("boolean", f"is {value}, a boolean and not a number", operand)
    if isinstance(value, int | Fraction):
        return value
    if isinstance(value, Decimal) and value.is_finite():
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, str | Decimal):
        return _parse_number(str(value), operand)
    if isinstance(value, float):
        return _parse_number(repr(float(value)), operand)
    return _wrong_type(value, "a number", operand, "not_a_number")


def _parse_number(text: str, operand: int) -> Number | Failure:
    if len(text) <= MAX_NUMBER_LENGTH:
        if text.isascii() and text.isdigit():
            return int(text)
        if match := _NUMBER.fullmatch(text.strip(PADDING)):
            if abs(int(match[1] or 0)) <= _MAX_EXPONENT and _fits(number := Decimal(match[0])):
                return number
            return Failure(_TOO_LARGE.reason, _TOO_LARGE.problem, operand)
    try:
        to_int64(text)
    except InputError as error:
        return Failure(error.reason, f"is not a number ({error})", operand)
    raise AssertionError("a delta and a number in an expression have the same spellings")


def _spelled_number(value: object) -> Number | None:
    """Return the number that a value is or spells, or None. True is 1, as in Python."""
    if isinstance(value, str) and not _NUMBER.fullmatch(value[:MAX_NUMBER_LENGTH].strip(PADDING)):
        return None  # found without building a message
    number = int(value) if isinstance(value, bool) else to_number(value)
    return None if isinstance(number, Failure) else number


def _fits(number: Number) -> bool:
    """Return whether the number is within the limit, without ever expanding a huge exponent."""
    if isinstance(number, Decimal):
        _, digits, exponent = number.as_tuple()
        assert isinstance(exponent, int)
        return len(digits) + max(exponent, 0) <= MAX_NUMBER_DIGITS and -exponent < MAX_NUMBER_DIGITS
    return abs(number.numerator) < NUMBER_LIMIT and number.denominator < NUMBER_LIMIT


def whole_number(number: Decimal | Fraction) -> int | None:
    """Return the number as an int, or None if it has a fraction or is over the limit."""
    if isinstance(number, Decimal) and not number.is_finite():
        return None
    return int(number) if _fits(number) and number == int(number) else None


def _wrong_type(value: object, wanted: str, operand: int, reason: str = "wrong_type") -> Failure:
    if value is None:
        return Failure(NULL, "is null", operand)
    shown = "binary" if isinstance(value, bytes) else show(value)
    return Failure(reason, f"is {shown}, not {wanted}", operand)


def calculate(name: str, left: object, right: object) -> Number | Failure:
    """Add, subtract, multiply or divide, exactly."""
    first = to_number(left, 0)
    second = to_number(right, 1)
    if isinstance(first, Failure):
        return first
    if isinstance(second, Failure):
        return second
    if name == "/" and not second:
        return Failure("division_by_zero", "is 0, and cannot be a divisor", 1)
    result: int | Fraction
    if isinstance(first, int) and isinstance(second, int) and name != "/":
        result = EXACT_OPERATORS[name](first, second)
    else:
        try:
            return DECIMAL_OPERATORS[name](first, second)
        except (ArithmeticError, TypeError):  # the result is inexact, or an operand is a Fraction
            for operand, number in enumerate((first, second)):
                if not _fits(number):
                    return Failure(_TOO_LARGE.reason, _TOO_LARGE.problem, operand)
            result = EXACT_OPERATORS[name](Fraction(first), Fraction(second))
    if not _fits(result):
        return Failure("too_large", f"leads to a number of over {MAX_NUMBER_DIGITS} digits", 0)
    return int(result) if result.denominator == 1 else result


def negate(value: object) -> Number | Failure:
    number = to_number(value)
    if isinstance(number, Decimal):
        return number.copy_negate()  # `-number` would round it to the thread's precision
    return number if isinstance(number, Failure) else -number


def is_true(value: object) -> bool:
    """Return a value's truth as a condition. Text that spells 0 or false is false."""
    if isinstance(value, str):
        if len(value) <= MAX_NUMBER_LENGTH and value.strip(PADDING).lower() in ("", "false"):
            return False
        return _spelled_number(value) != 0
    return bool(value)


def equal(left: object, right: object) -> bool:
    """Compare text with text exactly, and anything that spells a number with a number by value."""
    if left is None or right is None:
        return left is right
    left = text_if_utf8(left)
    right = text_if_utf8(right)
    if isinstance(left, str | bytes) and isinstance(right, str | bytes):
        return type(left) is type(right) and left == right
    if isinstance(left, list | tuple) and isinstance(right, list | tuple):
        # An array inside an array equals nothing, so the depth of a record does not matter.
        is_flat = not any(isinstance(item, list | tuple) for item in left)
        return is_flat and len(left) == len(right) and all(map(equal, left, right))
    for boolean, text in (left, right), (right, left):
        if isinstance(boolean, bool) and isinstance(text, str) and text.lower() in _BOOLEANS:
            return boolean == _BOOLEANS[text.lower()]
    number = _spelled_number(left)
    return number is not None and number == _spelled_number(right)


def order(name: str, left: object, right: object) -> bool | Failure:
    """Apply <, <=, > or >=. Two texts are ordered as numbers if both spell one."""
    compare = ORDERINGS[name]
    left = text_if_utf8(left)
    right = text_if_utf8(right)
    both_text = isinstance(left, str) and isinstance(right, str)
    if both_text and (_spelled_number(left) is None or _spelled_number(right) is None):
        return compare(left, right)
    first = to_number(left, 0)
    second = to_number(right, 1)
    if isinstance(first, Failure):
        return first
    if isinstance(second, Failure):
        return second
    return compare(first, second)


def contains(item: object, container: object) -> bool | Failure:
    """Apply `in` to an array's elements, an object's names, or a text."""
    container = text_if_utf8(container)
    if isinstance(container, list | tuple | dict):
        return any(equal(item, element) for element in container)
    if not isinstance(container, str):
        return _wrong_type(container, "an array, an object or text", 1)
    item = text_if_utf8(item)
    return item in container if isinstance(item, str) else _wrong_type(item, "text", 0)


def member(container: object, index: object) -> object:
    """Return an object's field or an array's element, or None if there is none."""
    if isinstance(index, Decimal | Fraction):
        index = whole_number(index)
    if isinstance(container, dict) and isinstance(index, str | int):
        # The names of a JSON object are always text, even when they are numbers.
        is_short = isinstance(index, str) or abs(index) < NUMBER_LIMIT
        return container.get(index, container.get(str(index))) if is_short else None
    if isinstance(container, list | tuple) and isinstance(index, int):
        return container[index] if -len(container) <= index < len(container) else None
    return None


def text_if_utf8(value: object) -> object:
    """Return bytes as text if they are UTF-8, and any other value as it is."""
    try:
        return value.decode() if isinstance(value, bytes) else value
    except UnicodeDecodeError:
        return value


def _absolute(value: object) -> Number | Failure:
    number = to_number(value)
    return negate(number) if not isinstance(number, Failure) and number < 0 else number


def _extreme(name: str, *values: object) -> object:
    """Return the value that is `name` (< or >) all the others. One array stands for its items."""
    is_array = len(values) == 1
    if is_array:
        if not isinstance(values[0], list | tuple):
            return _wrong_type(values[0], "an array", 0)
        values = tuple(values[0])
    best = 0
    for position in range(1, len(values)):
        is_better = order(name, values[position], values[best])
        if isinstance(is_better, Failure):
            if is_array:
                return Failure("wrong_type", f"has an element that {is_better.problem}", 0)
            operand = best if is_better.operand else position
            return Failure(is_better.reason, is_better.problem, operand)
        if is_better:
            best = position
    return values[best] if values else None


def _length(value: object) -> int | Failure:
    if isinstance(value, str | bytes | list | tuple | dict):
        return len(value)
    return _wrong_type(value, "text, an array or an object", 0)


def _change_case(change: Callable[[str], str], value: object) -> str | Failure:
    text = text_if_utf8(value)
    return change(text) if isinstance(text, str) else _wrong_type(value, "text", 0)


def _json(value: object) -> object:
    if not isinstance(value, str | bytes):
        return _wrong_type(value, "text", 0)
    data = value.encode(errors="surrogatepass") if isinstance(value, str) else value
    try:
        return parse_json(data)
    except BadRecordError as error:
        return Failure(error.reason, f"does not hold JSON: {error}", 0)


def _net(address: object, v4_bits: int, v6_bits: int) -> str | Failure:
    if not isinstance(address, str | bytes | int) or isinstance(address, bool):
        return _wrong_type(address, "an IP address", 0)
    try:
        return _block_of(address, v4_bits, v6_bits)
    except InputError:
        return _wrong_type(address, "an IP address", 0)


@lru_cache(maxsize=2**14)
def _block_of(address: str | bytes | int, v4_bits: int, v6_bits: int) -> str:
    parsed = ipaddress.ip_address(canonical_ip(address))
    bits = v4_bits if parsed.version == 4 else v6_bits
    host_bits = parsed.max_prefixlen - bits
    return f"{type(parsed)(int(parsed) >> host_bits << host_bits)}/{bits}"


class Function(NamedTuple):
    """A function that an expression can call."""

    apply: Callable[..., object]
    argument_counts: range
    usage: str


_ONE = range(1, 2)
_ONE_OR_MORE = range(1, 1000)
FUNCTIONS = {
    "abs": Function(_absolute, _ONE, "abs(number)"),
    "min": Function(lambda *values: _extreme("<", *values), _ONE_OR_MORE, "min(a, b)"),
    "max": Function(lambda *values: _extreme(">", *values), _ONE_OR_MORE, "max(a, b)"),
    "len": Function(_length, _ONE, "len(value)"),
    "lower": Function(lambda value: _change_case(str.lower, value), _ONE, "lower(text)"),
    "upper": Function(lambda value: _change_case(str.upper, value), _ONE, "upper(text)"),
    "json": Function(_json, _ONE, "json(text)"),
    "net": Function(_net, range(3, 4), "net(address, v4_bits, v6_bits), like net(src, 24, 48)"),
}
