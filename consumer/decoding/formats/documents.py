"""Parses a JSON or msgpack value into a document: nested dicts, lists and scalars."""

import codecs
from typing import Any

import msgspec

from sketch_core.worker_api import excerpt, unpack_msgpack

from ...errors import BadRecordError
from ..json_depth import JSON_STRING, count_open_brackets, nesting_depth
from ..schema_registry.wire_format import HEADER_BYTES, has_header

# Fixed, so that a record's outcome does not depend on how much stack the parser has left.
MAX_NESTING = 256


def json_decoder(result_type: Any = Any) -> "msgspec.json.Decoder[Any]":
    """Return a JSON decoder that never rounds: a number with a fraction stays as its bytes."""
    return msgspec.json.Decoder(result_type, float_hook=str.encode)


_decode_json = json_decoder().decode


def read_json(value: bytes) -> object:
    """Parse a whole JSON value, or raise BadRecordError."""
    try:
        return _decode_json(json_text(value))
    except (msgspec.DecodeError, ValueError) as error:
        if not value.removeprefix(codecs.BOM_UTF8).strip():
            raise BadRecordError("empty", "the value is empty") from None
        remedy = "; Avro and Protobuf need --schema-registry" if has_header(value) else ""
        problem = f"the value {excerpt(value)} is not JSON in UTF-8 ({error})"
        raise BadRecordError("bad_json", problem + remedy) from None


def json_text(value: bytes) -> bytes:
    """Strip any Schema Registry header and byte order mark, and reject JSON that is too deep."""
    text = value[HEADER_BYTES:] if has_header(value) else value
    text = text.removeprefix(codecs.BOM_UTF8)
    if is_too_deep(text):
        raise BadRecordError("bad_json", f"the value is nested over {MAX_NESTING} deep")
    return text


def is_too_deep(text: bytes) -> bool:
    return (
        count_open_brackets(text) > MAX_NESTING
        and nesting_depth(JSON_STRING.sub(b"", text)) > MAX_NESTING
    )


def read_msgpack(value: bytes) -> object:
    """Parse a whole msgpack value, or raise BadRecordError."""
    if not value:
        raise BadRecordError("empty", "the value is empty")
    try:
        return unpack_msgpack(value, any_keys=True)
    except RecursionError:
        raise BadRecordError("bad_msgpack", "the value is nested too deep") from None
    except ValueError as error:
        problem = f"the value {excerpt(value)} is not msgpack ({str(error)[:80]})"
        raise BadRecordError("bad_msgpack", f"{problem}; check --format") from None
