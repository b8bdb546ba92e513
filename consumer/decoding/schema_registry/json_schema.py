"""Decodes values that were written under a JSON Schema.

JSON describes itself, so the schema is consulted only for decimals in base64. The limits on depth
and on the number of values are checked before parsing.
"""

import re

import msgspec

from ...json_text import JSON_STRING, count_open_brackets, nesting_depth
from .json_decimals import make_converter
from .wire_format import (
    EXACT,
    MAX_DEPTH,
    MAX_VALUES,
    Decode,
    MalformedError,
    too_deep_error,
    too_many_values_error,
)

_EMPTY_CONTAINER = re.compile(rb"[\[{]\s*+[\]}]")

_parse = msgspec.json.Decoder(float_hook=EXACT.create_decimal).decode


def make_decoder(text: str) -> Decode:
    """Return the decoder for values of the schema `text`."""
    convert_decimals = make_converter(text)
    if convert_decimals is None:
        return _decode
    return lambda value, start: convert_decimals(_decode(value, start))


def _decode(value: bytes, start: int) -> object:
    """Parse the JSON from `start` on. A number with a fraction becomes a Decimal."""
    body = value[start:]
    if len(body) > MAX_VALUES or count_open_brackets(body) > MAX_DEPTH:
        _check_limits(body)
    try:
        return _parse(body)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedError(f"it is not JSON in UTF-8 ({error})") from None
    except ArithmeticError:
        raise MalformedError("a number's exponent is out of range") from None


def _check_limits(body: bytes) -> None:
    """Raise if the JSON exceeds MAX_DEPTH or MAX_VALUES. Each check bounds the next one's work."""
    # A field has at most two strings, its name and its value.
    max_strings = 2 * MAX_VALUES + 1
    without_strings, strings = JSON_STRING.subn(b"0", body, max_strings + 1)
    if strings > max_strings:
        raise too_many_values_error()
    # Within the limit on values, a document has no more brackets than this.
    max_brackets = 2 * MAX_VALUES + 2
    if nesting_depth(without_strings, max_brackets) > MAX_DEPTH:
        raise too_deep_error()
    # Each value follows a comma, or the opening bracket of a container that is not empty.
    commas = without_strings.count(b",")
    containers = count_open_brackets(without_strings)
    if max(commas, containers - 1) > MAX_VALUES:
        raise too_many_values_error()
    if commas + containers - len(_EMPTY_CONTAINER.findall(without_strings)) > MAX_VALUES:
        raise too_many_values_error()
