"""Parses JSON without rounding a number, and measures its nesting without parsing it.

A parser fails at a depth that depends on how much stack is left. Measuring first gives a fixed
limit, so a record has the same outcome wherever it is decoded.
"""

import codecs
import decimal
import re
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from sketch_core.worker_api import excerpt

from .errors import BadRecordError

MAX_NESTING = 256
JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)  # it may be unterminated

_DEPTH_CHANGE = np.zeros(256, np.int8)  # by byte
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1
_NOT_BRACKETS = bytes(np.flatnonzero(_DEPTH_CHANGE == 0).tolist())
# It keeps every digit. Only an exponent of over 18 digits is inexact, and gives 0 or Infinity.
_ALL_DIGITS = decimal.Context(
    prec=decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[]
)


def json_decoder(result_type: Any = Any, *, decimals: bool = False) -> "msgspec.json.Decoder[Any]":
    """Return a JSON decoder that never rounds.

    A number with a fraction becomes a Decimal with `decimals`. Otherwise it stays as its bytes,
    which is faster where no arithmetic is done.
    """
    float_hook = _ALL_DIGITS.create_decimal if decimals else str.encode
    return msgspec.json.Decoder(result_type, float_hook=float_hook)


_decode_with_bytes = json_decoder().decode
_decode_with_decimals = json_decoder(decimals=True).decode


def parse_json(text: bytes, *, decimals: bool = True) -> object:
    """Parse JSON in UTF-8, which may start with a byte order mark, or raise BadRecordError."""
    decode: Callable[[bytes], object] = _decode_with_decimals if decimals else _decode_with_bytes
    text = text.removeprefix(codecs.BOM_UTF8)
    if is_too_deep(text):
        raise BadRecordError("bad_json", f"the value is nested over {MAX_NESTING} deep")
    try:
        return decode(text)
    except (msgspec.DecodeError, ValueError) as error:
        problem = f"the value {excerpt(text)} is not JSON in UTF-8 ({error})"
        raise BadRecordError("bad_json", problem) from None


def is_too_deep(text: bytes) -> bool:
    return (
        count_open_brackets(text) > MAX_NESTING
        and nesting_depth(JSON_STRING.sub(b"", text)) > MAX_NESTING
    )


def count_open_brackets(text: bytes) -> int:
    """Count `[` and `{`, including those in strings. This is a cheap upper bound on the depth."""
    return text.count(b"[") + text.count(b"{")


def nesting_depth(without_strings: bytes, max_brackets: int | None = None) -> int:
    """Return the greatest depth that the first `max_brackets` brackets reach.

    The caller must first remove every match of JSON_STRING, because a string may hold brackets.
    """
    brackets = without_strings.translate(None, _NOT_BRACKETS)[:max_brackets]
    return int(_DEPTH_CHANGE[np.frombuffer(brackets, np.uint8)].cumsum().max(initial=0))
