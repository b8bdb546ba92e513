"""From an Avro schema to the decoder of its values.

Readers of Avro's binary encoding, each of which moves a cursor past one value.

fastavro believes any count and recurses on the C stack, and offers no limit on either. Here a
count is paid for before its items are read, and no length may reach past the end.
A reader raises IndexError where the bytes run out.
"""

import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeAlias, TypeVar
from uuid import UUID

from .wire_format import (
    HEADER_BYTES,
    MAX_DEPTH,
    MAX_VALUES,
    Decode,
    MalformedError,
    UnusableSchemaError,
    scaled_decimal,
    shortest_float,
    too_deep,
    too_many,
)

T = TypeVar("T")


class Cursor:
    __slots__ = ("at", "data", "depth_left", "values_left")

    def __init__(self, data: bytes, at: int) -> None:
        self.data, self.at = data, at
        self.depth_left, self.values_left = MAX_DEPTH, MAX_VALUES

    def take(self, size: int) -> bytes:
        start = self.at
        self.at = end = start + size
        if size < 0:
            raise MalformedError("a length is negative")
        if end > len(self.data):
            raise IndexError
        return self.data[start:end]


Read: TypeAlias = Callable[[Cursor], object]


def read_long(cursor: Cursor) -> int:
    data, at = cursor.data, cursor.at
    number = data[at]
    if number > 127:
        number, shift, byte = number & 127, 0, 128
        while byte > 127 and shift < 63:
            at, shift = at + 1, shift + 7
            byte = data[at]
            number |= (byte & 127) << shift
        if byte > 127 or number >> 64:
            raise MalformedError("an integer has more than 64 bits")
    cursor.at = at + 1
    return (number >> 1) ^ -(number & 1)


def read_int(cursor: Cursor) -> int:
    number = read_long(cursor)
    if not -(2**31) <= number < 2**31:
        raise MalformedError("an int has more than 32 bits")
    return number


def read_boolean(cursor: Cursor) -> bool:
    byte = cursor.data[cursor.at]
    if byte > 1:
        raise MalformedError("a boolean is neither 0 nor 1")
    cursor.at += 1
    return byte == 1


def read_bytes(cursor: Cursor) -> bytes:
    return cursor.take(read_long(cursor))


def read_string(cursor: Cursor) -> str:
    return cursor.take(read_long(cursor)).decode()


def read_big_decimal(cursor: Cursor) -> Decimal:
    """It carries its own scale."""
    inner = Cursor(read_bytes(cursor), 0)
    return scaled_decimal(read_bytes(inner), read_int(inner))


PRIMITIVES: dict[str, Read] = {
    "null": lambda cursor: None,
    "boolean": read_boolean,
    "int": read_int,
    "long": read_long,
    "float": lambda cursor: shortest_float(struct.unpack("<f", cursor.take(4))[0]),
    "double": lambda cursor: struct.unpack("<d", cursor.take(8))[0],
    "bytes": read_bytes,
    "string": read_string,
}


def record_of(fields: Sequence[tuple[str, Read]]) -> Read:
    """`fields` may be filled afterwards, so that a record can hold itself."""

    def read_record(cursor: Cursor) -> object:
        _descend(cursor)
        _pay(cursor, len(fields))
        record = {}
        for name, read in fields:
            record[name] = read(cursor)
        cursor.depth_left += 1
        return record

    return read_record


def array_of(read: Read) -> Read:
    return lambda cursor: [read(cursor) for _ in _items(cursor)]


def map_of(read: Read) -> Read:
    return lambda cursor: {read_string(cursor): read(cursor) for _ in _items(cursor)}


def enum_of(symbols: Sequence[str]) -> Read:
    return lambda cursor: _choose(cursor, symbols, "an enum")


def union_of(branches: Sequence[Read]) -> Read:
    return lambda cursor: _choose(cursor, branches, "a union")(cursor)


def _choose(cursor: Cursor, choices: Sequence[T], what: str) -> T:
    index = read_long(cursor)
    if not 0 <= index < len(choices):
        raise MalformedError(f"{what} of {len(choices)} choices has the index {index}")
    return choices[index]


def _items(cursor: Cursor) -> Iterator[int]:
    """Yields once for each item of each block, with the cursor at that item."""
    _descend(cursor)
    while count := read_long(cursor):
        if count < 0:
            read_long(cursor)  # the block's size, for readers that skip it
        _pay(cursor, abs(count))
        yield from range(abs(count))
    cursor.depth_left += 1


def _descend(cursor: Cursor) -> None:
    cursor.depth_left -= 1
    if cursor.depth_left < 0:
        raise too_deep()


def _pay(cursor: Cursor, values: int) -> None:
    cursor.values_left -= values
    if cursor.values_left < 0:
        raise too_many()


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
            return union_of([self.reader(branch, namespace) for branch in schema])
        match schema["type"]:
            case "record" | "error" | "enum" | "fixed":
                return self._define(schema, namespace)
            case "array":
                return array_of(self.reader(schema["items"], namespace))
            case "map":
                return map_of(self.reader(schema["values"], namespace))
            case "bytes" if schema.get("logicalType") == "big-decimal":
                return read_big_decimal
            case "bytes":
                return _logical(schema, read_bytes)
            case name:
                return self._look_up(name, namespace)

    def _look_up(self, name: str, namespace: str) -> Read:
        read = (
            PRIMITIVES.get(name)
            or self._named.get(_full_name(name, namespace))
            or self._named.get(name)
        )
        if read is None:
            raise UnusableSchemaError("it uses a type that neither it nor its references define")
        return read

    def _define(self, schema: dict[str, Any], namespace: str) -> Read:
        name = _full_name(schema["name"], schema.get("namespace", namespace))
        if schema["type"] == "enum":
            self._named[name] = read = enum_of(list(map(str, schema["symbols"])))
        elif schema["type"] == "fixed":
            size = int(str(schema["size"]))
            self._named[name] = read = _logical(schema, lambda cursor: cursor.take(size))
        else:
            fields: list[tuple[str, Read]] = []
            self._named[name] = read = record_of(fields)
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
