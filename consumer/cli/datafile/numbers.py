"""Parses numbers as people write them, such as 1,234.5 or 1.234,5 or (5), without rounding.

A file has one decimal mark, a point or a comma. Unless --decimal-mark gives it, it is learned from
the numbers, by parsing each one both ways:

- A number that is valid only one way, like 2.5 or 2,5, shows the mark.
- A number with neither character, like 1500, means the same both ways and shows nothing.
- A number like 1,500 or 1.500 has two values, so the mark must be known first. Until then it
  raises UnknownDecimalMarkError, and the caller can look ahead for a number that shows the mark.
- The exception is 1.500 in a comma-separated file or in JSON, which is taken as 1.5. That does not
  show the mark, so 1,500 stays ambiguous, but it does rule out a decimal comma later.

If two numbers need different marks, the whole file is rejected. If the mark was given, a number
that needs the other one is only a bad row.
"""

import re
import unicodedata
from decimal import Context, Decimal
from typing import TypeAlias

from sketch_core.worker_api import MAX_NUMBER_LENGTH, excerpt

from .read_errors import AmbiguousFileError, BadRowError, UnknownDecimalMarkError

Number: TypeAlias = int | Decimal  # a Decimal always has a fraction, with no trailing zeros

LOOKAHEAD_ROWS = 1000  # how far to look ahead for a number that shows the decimal mark

_EXACT = Context(prec=MAX_NUMBER_LENGTH)
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,3})?")
_MARK_NAMES = {".": "point", ",": "comma"}
_FULL_WIDTH_OFFSET = 0xFEE0  # from an ASCII character's code point to its full-width form's
_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")  # the minus sign, hyphens and dashes
    | dict.fromkeys("\u00a0\u2009\u202f", " ")  # no-break and thin spaces
    | {"\u2019": "'"}  # the curly apostrophe
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")  # zero-width spaces and direction marks
    | {chr(ord(char) + _FULL_WIDTH_OFFSET): char for char in "0123456789+-.,()"}
)


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this decimal mark and this thousands separator.

    Thousands may also be separated by spaces or apostrophes, if the whole number uses the same one.
    Commas may also group digits in the Indian way, as in 12,34,567.
    """
    thousands = rf"[1-9]\d{{0,2}}(?P<separator>[{separator} '])\d{{3}}(?:(?P=separator)\d{{3}})*"
    whole = rf"\d*|{thousands}"
    if separator == ",":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    return re.compile(
        rf"(?P<sign>[+-]?) ?(?=[{mark}]?\d)(?P<whole>{whole})"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark


class NumberParser:
    """A parser for one column's numbers, which learns the decimal mark as the module describes.

    `mark` is the decimal mark, or None while it is unknown. With `assume_point`, 1.500 is taken as
    1.5 even while the mark is unknown.
    """

    def __init__(self, mark: str | None, *, assume_point: bool) -> None:
        self.mark = mark
        self._mark_was_given = mark is not None
        self._assume_point = assume_point
        # The first number whose value depended on a mark, and the mark that it was read with.
        self._precedent = ""
        self._precedent_mark: str | None = None

    def parse(self, text: str) -> Number:
        """Return the exact value of `text`.

        Raise BadRowError if it is not a number, UnknownDecimalMarkError if the mark must be known
        first, and AmbiguousFileError if it needs another mark than an earlier number did.
        """
        if text.removeprefix("-").isdigit() and text.isascii() and len(text) < 20:
            return int(text)  # fast path for a plain integer
        normalized = _normalize(text)
        if self.mark is not None:
            match = _PATTERNS[self.mark].fullmatch(normalized)
            if match:
                return _exact_value(match)
        values = _values_by_mark(normalized)
        if not values:
            raise BadRowError(_why_not_a_number(text))
        if len(values) == 1:
            (mark,) = values
            self._require_mark(mark, text)
            self.mark = mark
            return values[mark]
        if "," in normalized or ("." in normalized and not self._assume_point):
            raise UnknownDecimalMarkError(
                f"{excerpt(text)} is {values['.']} with a decimal point and {values[',']} with a "
                "decimal comma; say which the file has, with --decimal-mark . or --decimal-mark ,"
            )
        if "." in normalized:
            self._require_mark(".", text)
        return values["."]

    def _require_mark(self, mark: str, text: str) -> None:
        """Record that `text` is read with `mark`. Raise if the flag or an earlier number disagrees.

        If the mark was given, this is called only for a number that is not valid with it.
        """
        problem = f"{excerpt(text)} is a number only with a decimal {_MARK_NAMES[mark]}"
        if self._mark_was_given:
            raise BadRowError(f"{problem}; check --decimal-mark")
        if self._precedent_mark is None:
            self._precedent = text
            self._precedent_mark = mark
        elif self._precedent_mark != mark:
            raise AmbiguousFileError(
                f"{problem}, but {excerpt(self._precedent)} was read with a decimal "
                f"{_MARK_NAMES[self._precedent_mark]}; write them alike, or give --decimal-mark"
            )


def is_number(text: str) -> bool:
    """Return whether `text` is a number with either decimal mark."""
    is_short_integer = text.isdigit() and text.isascii() and len(text) < 20  # a fast path
    return is_short_integer or bool(_values_by_mark(_normalize(text)))


def is_plain_number(text: str, number: Number) -> bool:
    """Return whether a worker, which knows no separators, would read `text` as this number."""
    return bool(_PLAIN_NUMBER.fullmatch(text)) and Decimal(text) == number


def round_to_places(number: Number, places: int) -> Number:
    """Round a number to this many decimal places, half to even."""
    if decimal_places(number) <= places:
        return number
    rounded = _EXACT.quantize(number, Decimal(1).scaleb(-places))
    return int(rounded) if rounded == int(rounded) else rounded.normalize(_EXACT)


def from_smallest_units(units: int, scale: int) -> Number:
    """Return the number that a count of 10**-scale stands for."""
    whole, fraction = divmod(units, 10**scale)
    return Decimal(units).scaleb(-scale).normalize(_EXACT) if fraction else int(whole)


def parse_json_number(literal: str) -> Number:
    """Return the exact value of a JSON number, whose decimal mark is always a point."""
    match = _PATTERNS["."].fullmatch(literal) if len(literal) <= MAX_NUMBER_LENGTH else None
    if match is None:
        raise BadRowError(f"the delta {excerpt(literal)} has too many digits; round it")
    return _exact_value(match)


def absolute_value(number: Number) -> Number:
    """Return the number's absolute value."""
    return -number if number < 0 else number


def decimal_places(number: Number) -> int:
    return 0 if isinstance(number, int) else -int(number.as_tuple().exponent)


def _normalize(text: str) -> str:
    """Rewrite a number in ASCII, with any minus sign in front. Return "" if it is too long."""
    if len(text) > MAX_NUMBER_LENGTH:
        return ""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    text = text.strip()
    # Accountants write a negative amount as (5) or 5-.
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-"):
        return "-" + text[:-1].strip()
    return text


def _values_by_mark(normalized: str) -> dict[str, Number]:
    """Return the number's value for each decimal mark with which it is valid."""
    values = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(normalized):
            values[mark] = _exact_value(match)
    return values


def _exact_value(match: re.Match[str]) -> Number:
    """Convert a match of one of `_PATTERNS` to an int or, if it has a fraction, to a Decimal."""
    sign, whole, fraction, exponent = match.group("sign", "whole", "fraction", "exponent")
    if not whole.isdigit():
        whole = "".join(filter(str.isdigit, whole))  # drop the thousands separators
    number = Decimal(f"{sign}0{whole}.{fraction or ''}{exponent or ''}")
    integer = int(number)
    return integer if integer == number else number.normalize(_EXACT)


def _why_not_a_number(text: str) -> str:
    """Return the problem and the remedy for a delta that is not a number."""
    if not text.strip():
        return "the delta is empty; fill it in"
    subject = f"the delta {excerpt(text)}"
    if any(char == "%" or unicodedata.category(char) == "Sc" for char in text[:MAX_NUMBER_LENGTH]):
        return f"{subject} has a currency or percent sign; save the column as plain numbers"
    return f"{subject} is not a number; fix it, or check --delta-field"
