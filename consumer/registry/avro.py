"""From an Avro schema to the decoder of its values."""

import json
from collections.abc import Callable, Mapping
from typing import Any
from uuid import UUID

from . import avro_binary as binary
from .avro_binary import Cursor, Read
from .values import HEADER_BYTES, Decode, MalformedError, UnusableSchemaError, scaled_decimal


def decoder(text: str, references: Mapping[str, str]) -> Decode:
    """Each of `references` comes after those that it uses."""
    types = _Types()
    try:
        for reference in references.values():
            types.reader(json.loads(reference), "")
        schema = json.loads(text)
        read = types.reader(schema, "")
    except UnusableSchemaError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        raise UnusableSchemaError("it is not an Avro schema") from None
    if (schema["type"] if isinstance(schema, dict) else schema) == "bytes":
        # Confluent's serializers write such a value bare, with no length.
        read = _logical(schema, lambda cursor: cursor.take(len(cursor.data) - cursor.at))

    def decode(value: bytes) -> object:
        cursor = Cursor(value, HEADER_BYTES)
        try:
            document = read(cursor)
        except IndexError:
            raise MalformedError("it ends before its last field does") from None
        except UnicodeDecodeError:
            raise MalformedError("a string is not UTF-8") from None
        if cursor.at != len(value):
            raise MalformedError(f"its last field ends at byte {cursor.at} of {len(value)}")
        return document

    return decode


class _Types:
    """Only what shapes the bytes is looked at: a wrong default must not stop a topic."""

    def __init__(self) -> None:
        self._named: dict[str, Read] = {}

    def reader(self, schema: Any, namespace: str) -> Read:
        if isinstance(schema, str):
            return self._look_up(schema, namespace)
        if isinstance(schema, list):
            if any(isinstance(branch, list) for branch in schema):
                raise UnusableSchemaError("a union holds a union")
            return binary.union_of([self.reader(branch, namespace) for branch in schema])
        match schema["type"]:
            case "record" | "error" | "enum" | "fixed":
                return self._define(schema, namespace)
            case "array":
                return binary.array_of(self.reader(schema["items"], namespace))
            case "map":
                return binary.map_of(self.reader(schema["values"], namespace))
            case "bytes" if schema.get("logicalType") == "big-decimal":
                return binary.read_big_decimal
            case "bytes":
                return _logical(schema, binary.read_bytes)
            case name:
                return self._look_up(name, namespace)

    def _look_up(self, name: str, namespace: str) -> Read:
        read = (
            binary.PRIMITIVES.get(name)
            or self._named.get(_full_name(name, namespace))
            or self._named.get(name)
        )
        if read is None:
            raise UnusableSchemaError("it uses a type that neither it nor its references define")
        return read

    def _define(self, schema: dict[str, Any], namespace: str) -> Read:
        name = _full_name(schema["name"], schema.get("namespace", namespace))
        if schema["type"] == "enum":
            self._named[name] = read = binary.enum_of(list(map(str, schema["symbols"])))
        elif schema["type"] == "fixed":
            size = int(str(schema["size"]))
            self._named[name] = read = _logical(schema, lambda cursor: cursor.take(size))
        else:
            fields: list[tuple[str, Read]] = []
            self._named[name] = read = binary.record_of(fields)
            inner = name.rpartition(".")[0]
            for field in schema["fields"]:
                fields.append((str(field["name"]), self.reader(field["type"], inner)))
        return read


def _full_name(name: str, namespace: str | None) -> str:
    return (name if "." in name or not namespace else f"{namespace}.{name}").removeprefix(".")


def _logical(schema: str | dict[str, Any], read: Callable[[Cursor], bytes]) -> Read:
    """The logical types that are stored as bytes. As Avro asks, an invalid one is ignored."""
    if isinstance(schema, dict):
        logical, scale = schema.get("logicalType"), schema.get("scale", 0)
        if logical == "decimal" and type(scale) is int and abs(scale) < 2**31:
            return lambda cursor: scaled_decimal(read(cursor), scale)
        if logical == "uuid" and schema["type"] == "fixed" and schema["size"] == 16:
            return lambda cursor: str(UUID(bytes=read(cursor)))
    return read
