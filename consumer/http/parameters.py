"""Turns the parameters of `GET /query` into the control request that they spell.

A parameter is text, and its field's type in the op's `Request` class says how to read it. Text that
does not spell a value of that type stays text, so the responder reports it as it does any other.
"""

import re
from functools import cache
from http import HTTPStatus
from urllib.parse import parse_qsl

import msgspec
from msgspec import inspect

from sketch_core.worker_api import excerpt

from ..query.protocol import OPS, Document
from .messages import RefusedError

# Only a number's own spelling, so that where a field takes text too, 007 does not become 7.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_NUMBER = re.compile(r"-?[0-9]{0,30}\.?[0-9]{1,30}([eE]-?[0-9]{1,2})?")
_BOOLEANS = {"true": True, "false": False}
_TEXT = inspect.StrType()


def request_from_parameters(query: str) -> Document:
    """Return the request that a URL's query spells. Raise RefusedError if it spells none."""
    parameters = _split(query)
    op = parameters.get("op", [""])[0]
    if op not in OPS:  # no field's type is known, and the responder names the ops
        return {"op": op} if op else {}
    field_types = _field_types(op)
    return {
        name: _read_field(name, texts, field_types[name]) if name in field_types else texts[0]
        for name, texts in parameters.items()
    }


def _split(query: str) -> dict[str, list[str]]:
    """Return each parameter's values, by its name."""
    try:
        pairs = parse_qsl(query, keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise RefusedError(
            HTTPStatus.BAD_REQUEST,
            'a parameter is not UTF-8; POST the request, with such a key as {"hex": "ff00"}',
        ) from None
    parameters: dict[str, list[str]] = {}
    for name, text in pairs:
        parameters.setdefault(name, []).append(text)
    return parameters


@cache
def _field_types(op: str) -> dict[str, inspect.Type]:
    request_type = inspect.type_info(OPS[op])
    assert isinstance(request_type, inspect.StructType)
    return {"id": _TEXT} | {field.encode_name: field.type for field in request_type.fields}


def _read_field(name: str, texts: list[str], field_type: inspect.Type) -> object:
    """Read a field. A list has an item for each time that its parameter is given."""
    for each in _alternatives(field_type):
        if isinstance(each, inspect.ListType):
            return [_read_value(name, text, each.item_type) for text in texts]
    if len(texts) > 1:
        raise RefusedError(
            HTTPStatus.BAD_REQUEST, f"{name} is given {len(texts)} times; give it once"
        )
    return _read_value(name, texts[0], field_type)


def _read_value(name: str, text: str, value_type: inspect.Type) -> object:
    """Read text as the first of the type's alternatives that it spells, or else leave it be."""
    alternatives = {type(each): each for each in _alternatives(value_type)}
    takes_text = inspect.StrType in alternatives
    if inspect.BoolType in alternatives:
        return _BOOLEANS.get(text.lower(), text)
    if inspect.IntType in alternatives and _INTEGER.fullmatch(text):
        return int(text)
    # Where a field takes text too, a fraction is more exact as text.
    if inspect.FloatType in alternatives and not takes_text and _NUMBER.fullmatch(text):
        return float(text)
    if inspect.DictType in alternatives and not takes_text:
        return _read_json(name, text)
    if isinstance(pair_type := alternatives.get(inspect.TupleType), inspect.TupleType):
        return _read_pair(name, text, pair_type)
    return text


def _read_pair(name: str, text: str, pair_type: inspect.TupleType) -> object:
    """Read LOW:HIGH or a JSON array. Other text, like a CIDR block, stays as it is."""
    if text.startswith("["):
        return _read_json(name, text)
    ends = text.split(":")
    if len(ends) != len(pair_type.item_types):
        return text
    typed_ends = zip(ends, pair_type.item_types, strict=True)
    return [_read_value(name, end, end_type) for end, end_type in typed_ends]


def _read_json(name: str, text: str) -> msgspec.Raw:
    """Check that the text is JSON, and return it for the request to hold as it is."""
    try:
        return msgspec.json.decode(text.encode(), type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        raise RefusedError(
            HTTPStatus.BAD_REQUEST, f"{name} must be JSON, not {excerpt(text)}"
        ) from None


def _alternatives(value_type: inspect.Type) -> list[inspect.Type]:
    """Return the members of a union, or else the type itself."""
    if isinstance(value_type, inspect.Metadata):
        return _alternatives(value_type.type)
    if isinstance(value_type, inspect.UnionType):
        return [each for member in value_type.types for each in _alternatives(member)]
    return [value_type]
