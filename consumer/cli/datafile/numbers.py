"""Numbers as people write them, read exactly. One file has one decimal mark."""

import re
import unicodedata
from decimal import Context, Decimal
from typing import TypeAlias

from sketch_core.worker_api import MAX_NUMBER_LENGTH, excerpt

from .read_options import AmbiguousFileError, BadRowError

Number: TypeAlias = int | Decimal  # a Decimal has a fraction, which does not end in 0

_EXACT = Context(prec=MAX_NUMBER_LENGTH)
# Minus signs and dashes, spaces that do not break, a curly apostrophe, marks of direction.
_PLAIN = str.maketrans(
    "\u2212\u2010\u2011\u2012\u2013\u00a0\u2009\u202f\u2019",
    "-----   '",
    "\u200b\u200e\u200f\ufeff",
) | {ord(char) + 0xFEE0: ord(char) for char in "0123456789+-.,()"}  # and their full-width forms
_MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    threes = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}" if group == "," else "(?!)"
    return re.compile(
        rf"(?P<sign>[+-]?) ?(?=[{mark}]?\d)(?P<whole>\d*|{threes}|{lakhs})"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class UndecidedError(AmbiguousFileError):
    """The number has two readings, and nothing so far says which is meant."""


class Numbers:
    """Reads one column, and learns its decimal mark from the first number that shows it.

    Where a point is `usual`, 1.500 needs no such proof. 1,500 always does.
    """

    def __init__(self, mark: str | None, *, usual: bool) -> None:
        self.mark, self._given, self._usual = mark, mark is not None, usual
        self._proof = ""  # an earlier number that was read with a mark, and that mark
        self._proof_mark: str | None = None

    def read(self, text: str) -> Number:
        if text.removeprefix("-").isdigit() and text.isascii() and len(text) < 20:
            return int(text)
        plain = _plain(text)
        if self.mark is not None and (match := _PATTERNS[self.mark].fullmatch(plain)):
            return _value(match)
        found = _readings(plain)
        if not found:
            raise BadRowError(_why_not_a_number(text))
        if len(found) == 1:
            (mark,) = found
            self._rely_on(mark, text)
            self.mark = mark
        elif "," in plain or ("." in plain and not self._usual):
            raise UndecidedError(
                f"{excerpt(text)} is {found['.']} with a decimal point and {found[',']} with a "
                "decimal comma; say which the file has, with --decimal-mark . or --decimal-mark ,"
            )
        else:
            mark = "."
            if mark in plain:
                self._rely_on(mark, text)
        return found[mark]

    def _rely_on(self, mark: str, text: str) -> None:
        needs = f"{excerpt(text)} is a number only with a decimal {_MARK_NAMES[mark]}"
        if self._given:
            raise BadRowError(f"{needs}; check --decimal-mark")
        if self._proof_mark is None:
            self._proof, self._proof_mark = text, mark
        elif self._proof_mark != mark:
            raise AmbiguousFileError(
                f"{needs}, but {excerpt(self._proof)} was read with a decimal "
                f"{_MARK_NAMES[self._proof_mark]}; write them alike, or give --decimal-mark"
            )


def is_number(text: str) -> bool:
    return bool(_readings(_plain(text)))


def from_json(literal: str) -> Number:
    """A JSON number, whose point is never in doubt."""
    if len(literal) > MAX_NUMBER_LENGTH or not (match := _PATTERNS["."].fullmatch(literal)):
        raise BadRowError(f"the delta {excerpt(literal)} has too many digits; round it")
    return _value(match)


def size_of(number: Number) -> Number:
    return -number if number < 0 else number


def places(number: Number) -> int:
    return 0 if isinstance(number, int) else -int(number.as_tuple().exponent)


def _plain(text: str) -> str:
    if len(text) > MAX_NUMBER_LENGTH:
        return ""
    text = (text if text.isascii() else text.translate(_PLAIN)).strip()
    # Accounts write a negative amount as (5) or 5-.
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1].strip() if text.endswith("-") else text


def _readings(plain: str) -> dict[str, Number]:
    matches = {mark: pattern.fullmatch(plain) for mark, pattern in _PATTERNS.items()}
    return {mark: _value(match) for mark, match in matches.items() if match}


def _value(match: re.Match[str]) -> Number:
    sign, whole, fraction, exponent = match.group("sign", "whole", "fraction", "exponent")
    if not whole.isdigit():
        whole = "".join(filter(str.isdigit, whole))
    number = Decimal(f"{sign}0{whole}.{fraction or ''}{exponent or ''}")
    integer = int(number)
    return integer if integer == number else number.normalize(_EXACT)


def _why_not_a_number(text: str) -> str:
    if not text.strip():
        return "the delta is empty; fill it in"
    shown = f"the delta {excerpt(text)}"
    if any(char == "%" or unicodedata.category(char) == "Sc" for char in text[:MAX_NUMBER_LENGTH]):
        return f"{shown} has a currency or percent sign; save the column as plain numbers"
    return f"{shown} is not a number; mend it, or check --delta-field"
