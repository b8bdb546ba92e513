"""Values under a JSON Schema. They describe themselves, so the schema is not consulted."""

import re

import msgspec
import numpy as np

from .values import EXACT, HEADER_BYTES, MAX_DEPTH, MAX_VALUES, MalformedError, too_deep, too_many

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_EMPTY = re.compile(rb"[\[{]\s*+[\]}]")
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_NOT_BRACKETS = bytes(np.flatnonzero(_STEPS == 0).tolist())

_parse = msgspec.json.Decoder(float_hook=EXACT.create_decimal).decode


def decode(value: bytes) -> object:
    body = value[HEADER_BYTES:]
    if len(body) > MAX_VALUES or _openings(body) > MAX_DEPTH:
        _check_limits(body)
    try:
        return _parse(body)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedError(f"it is not JSON in UTF-8 ({error})") from None
    except ArithmeticError:
        raise MalformedError("a number's exponent is out of range") from None


def _openings(text: bytes) -> int:
    return text.count(b"[") + text.count(b"{")


def _check_limits(body: bytes) -> None:
    # A field has at most two strings, its name and its value.
    most_strings = 2 * MAX_VALUES + 1
    bare, strings = _STRING.subn(b"0", body, most_strings + 1)
    if strings > most_strings:
        raise too_many()
    # Within the limit on values, a document has no more brackets than this.
    brackets = bare.translate(None, _NOT_BRACKETS)[: 2 * MAX_VALUES + 2]
    if _STEPS[np.frombuffer(brackets, np.uint8)].cumsum().max(initial=0) > MAX_DEPTH:
        raise too_deep()
    # Each value follows a comma or an opening bracket.
    commas, openings = bare.count(b","), _openings(bare)
    if max(commas, openings - 1) > MAX_VALUES:
        raise too_many()
    if commas + openings - len(_EMPTY.findall(bare)) > MAX_VALUES:
        raise too_many()
