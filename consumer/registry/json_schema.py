"""Values under a JSON Schema. They describe themselves, so the schema is not consulted."""

import re

import msgspec

from ..json_shape import JSON_STRING, count_open_brackets, nesting_depth
from .values import EXACT, HEADER_BYTES, MAX_DEPTH, MAX_VALUES, MalformedError, too_deep, too_many

_EMPTY = re.compile(rb"[\[{]\s*+[\]}]")

_parse = msgspec.json.Decoder(float_hook=EXACT.create_decimal).decode


def decode_json_schema(value: bytes) -> object:
    body = value[HEADER_BYTES:]
    if len(body) > MAX_VALUES or count_open_brackets(body) > MAX_DEPTH:
        _check_limits(body)
    try:
        return _parse(body)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedError(f"it is not JSON in UTF-8 ({error})") from None
    except ArithmeticError:
        raise MalformedError("a number's exponent is out of range") from None


def _check_limits(body: bytes) -> None:
    # A field has at most two strings, its name and its value.
    most_strings = 2 * MAX_VALUES + 1
    bare, strings = JSON_STRING.subn(b"0", body, most_strings + 1)
    if strings > most_strings:
        raise too_many()
    # Within the limit on values, a document has no more brackets than this.
    if nesting_depth(bare, 2 * MAX_VALUES + 2) > MAX_DEPTH:
        raise too_deep()
    # Each value follows a comma or an opening bracket.
    commas, opened = bare.count(b","), count_open_brackets(bare)
    if max(commas, opened - 1) > MAX_VALUES:
        raise too_many()
    if commas + opened - len(_EMPTY.findall(bare)) > MAX_VALUES:
        raise too_many()
