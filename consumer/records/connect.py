"""What Kafka Connect does to a value: its envelope, and its two kinds of decimal."""

import base64
from contextlib import suppress
from typing import Any, NamedTuple

from ..registry.values import scaled_decimal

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
