"""From the bytes of a value to a document: dicts, lists and scalars."""

import codecs
from typing import Any

import msgspec

from sketch_core.excerpts import excerpt
from sketch_core.unpacking import unpack_msgpack

from ..errors import BadRecordError
from ..json_shape import JSON_STRING, count_open_brackets, nesting_depth
from ..registry.values import HEADER_BYTES, has_header

# Fixed, so that what a record becomes does not depend on how much stack the decoder has left.
MAX_NESTING = 256


def json_decoder(kind: Any = Any) -> "msgspec.json.Decoder[Any]":
    """A number with a fraction stays as the bytes that were written, so it is never rounded."""
    return msgspec.json.Decoder(kind, float_hook=str.encode)


_decode_json = json_decoder().decode


def json_text(value: bytes) -> bytes:
    """Without what may come before the JSON, and safe to parse."""
    text = (value[HEADER_BYTES:] if has_header(value) else value).removeprefix(codecs.BOM_UTF8)
    if is_too_deep(text):
        raise BadRecordError("bad_json", f"the value is nested over {MAX_NESTING} deep")
    return text


def read_json(value: bytes) -> object:
    try:
        return _decode_json(json_text(value))
    except (msgspec.DecodeError, ValueError) as error:
        if not value.removeprefix(codecs.BOM_UTF8).strip():
            raise BadRecordError("empty", "the value is empty") from None
        remedy = "; Avro and Protobuf need --schema-registry" if has_header(value) else ""
        problem = f"the value {excerpt(value)} is not JSON in UTF-8 ({error})"
        raise BadRecordError("bad_json", problem + remedy) from None


def is_too_deep(text: bytes) -> bool:
    return (
        count_open_brackets(text) > MAX_NESTING
        and nesting_depth(JSON_STRING.sub(b"", text)) > MAX_NESTING
    )


def read_msgpack(value: bytes) -> object:
    if not value:
        raise BadRecordError("empty", "the value is empty")
    try:
        return unpack_msgpack(value, any_keys=True)
    except RecursionError:
        raise BadRecordError("bad_msgpack", "the value is nested too deep") from None
    except ValueError as error:
        problem = f"the value {excerpt(value)} is not msgpack ({str(error)[:80]})"
        raise BadRecordError("bad_msgpack", f"{problem}; check --format") from None
