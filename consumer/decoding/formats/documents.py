"""Parses a JSON or msgpack value into a document: nested dicts, lists and scalars."""

import codecs

from sketch_core.worker_api import excerpt, unpack_msgpack

from ...errors import BadRecordError
from ...json_text import parse_json
from ..schema_registry.wire_format import HEADER_BYTES, describe_framing, has_header


def read_json(value: bytes, *, decimals: bool = False) -> object:
    """Parse a whole JSON value, or raise BadRecordError. `decimals` is as for `json_decoder`."""
    try:
        return parse_json(json_text(value), decimals=decimals)
    except BadRecordError as error:
        if not value.removeprefix(codecs.BOM_UTF8).strip():
            raise BadRecordError("empty", "the value is empty") from None
        remedy = "; Avro and Protobuf need --schema-registry" if has_header(value) else ""
        if framing := describe_framing(value):
            remedy = f"; {framing}"
        raise BadRecordError("bad_json", f"{error}{remedy}") from None


def json_text(value: bytes) -> bytes:
    """Strip any Schema Registry header and byte order mark."""
    text = value[HEADER_BYTES:] if has_header(value) else value
    return text.removeprefix(codecs.BOM_UTF8)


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
        remedy = describe_framing(value) or "check --format"
        raise BadRecordError("bad_msgpack", f"{problem}; {remedy}") from None
