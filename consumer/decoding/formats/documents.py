"""From the bytes of a value to a document: dicts, lists and scalars.

What Kafka Connect does to a value: its envelope, and its two kinds of decimal.
"""

import base64
import codecs
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from sketch_core.worker_api import excerpt, unpack_msgpack

from ...errors import BadRecordError
from ..json_depth import JSON_STRING, count_open_brackets, nesting_depth
from ..schema_registry.wire_format import HEADER_BYTES, has_header, scaled_decimal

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


ENVELOPE = {"schema", "payload"}
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MAX_DECIMAL_BYTES = 64
_MAX_SCALE = 1000


class SchemaAndValue(NamedTuple):
    """A value, and the schema that its envelope gives for it, if there was one."""

    value: Any
    schema: object = None
    envelope: object = None

    def field(self, name: str) -> "SchemaAndValue":
        fields = self.schema.get("fields") if isinstance(self.schema, dict) else None
        listed = fields if isinstance(fields, list) else ()
        schema = next((f for f in listed if isinstance(f, dict) and f.get("field") == name), None)
        return SchemaAndValue(self.value.get(name), schema)


def unwrap_envelope(document: object) -> SchemaAndValue:
    if isinstance(document, dict) and document.keys() == ENVELOPE:
        return SchemaAndValue(document["payload"], document["schema"], document)
    return SchemaAndValue(document)


def decode_decimal(value: object, schema: object) -> object:
    """The Decimal that `value` encodes, or else `value`."""
    unscaled = scale = None
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:  # VariableScaleDecimal
        unscaled, scale = value["value"], value["scale"]
    elif isinstance(value, str) and isinstance(schema, dict) and schema.get("name") == _DECIMAL:
        parameters = schema.get("parameters")
        unscaled, scale = value, parameters.get("scale") if isinstance(parameters, dict) else None
    if isinstance(unscaled, str):
        unscaled = from_base64(unscaled)
    if isinstance(unscaled, bytes) and isinstance(scale, int | str):
        with suppress(ValueError):
            if 0 < len(unscaled) <= _MAX_DECIMAL_BYTES and abs(int(scale)) <= _MAX_SCALE:
                return scaled_decimal(unscaled, int(scale))
    return value


def from_base64(text: str) -> bytes | None:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        return None
