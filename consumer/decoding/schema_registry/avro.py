"""Compiles an Avro schema into a decoder of its values.

Each type in the schema becomes a reader: a function that returns one value of Avro's binary
encoding and moves a cursor past it. A reader raises IndexError if the bytes run out.

fastavro is not used because it trusts any item count and recurses on the C stack, with no limit on
either. Here a count is charged against MAX_VALUES before its items are read, nesting is limited to
MAX_DEPTH, and no length may reach past the end of the value.
"""

import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeAlias, TypeVar
from uuid import UUID

from .wire_format import (
    MAX_DEPTH,
    MAX_VALUES,
    Decode,
    MalformedError,
    UnusableSchemaError,
    scaled_decimal,
    shortest_float,
    too_deep_error,
    too_many_values_error,
)

T = TypeVar("T")


class Cursor:
    """A position in one value's bytes, and how much of each limit is left."""

    __slots__ = ("data", "depth_left", "position", "values_left")

    def __init__(self, data: bytes, position: int) -> None:
        self.data = data
        self.position = position
        self.depth_left = MAX_DEPTH
        self.values_left = MAX_VALUES

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes, and move past them."""
        start = self.position
        end = start + size
        self.position = end
        if size < 0:
            raise MalformedError("a length is negative")
        if end > len(self.data):
            raise IndexError
        return self.data[start:end]


Reader: TypeAlias = Callable[[Cursor], object]


def make_decoder(text: str, references: Mapping[str, str]) -> Decode:
    """Compile the schema `text`. Each of `references` must come after those that it uses."""
    compiler = _SchemaCompiler()
    try:
        for reference in references.values():
            compiler.compile(json.loads(reference), "")
        schema = json.loads(text)
        read = compiler.compile(schema, "")
    except UnusableSchemaError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        raise UnusableSchemaError("it is not an Avro schema") from None
    root_type = schema["type"] if isinstance(schema, dict) else schema
    if root_type == "bytes":
        # Confluent's serializers write such a value with no length before it.
        read = _with_logical_type(schema, _read_remaining_bytes)

    def decode(value: bytes, start: int) -> object:
        cursor = Cursor(value, start)
        try:
            document = read(cursor)
        except IndexError:
            raise MalformedError("it ends before its last field does") from None
        except UnicodeDecodeError:
            raise MalformedError("a string is not UTF-8") from None
        if cursor.position != len(value):
            raise MalformedError(f"its last field ends at byte {cursor.position} of {len(value)}")
        return document

    return decode


class _SchemaCompiler:
    """A builder of readers, which remembers the named types that it has compiled.

    It looks only at the parts of a schema that determine the encoding, so that a mistake elsewhere,
    such as an invalid default, does not stop a topic from being counted.
    """

    def __init__(self) -> None:
        self._named_types: dict[str, Reader] = {}

    def compile(self, schema: Any, namespace: str) -> Reader:
        """Return the reader for a schema, given as parsed JSON, in its enclosing namespace."""
        if isinstance(schema, str):
            return self._look_up(schema, namespace)
        if isinstance(schema, list):
            if any(isinstance(branch, list) for branch in schema):
                raise UnusableSchemaError("a union holds a union")
            return _union_reader([self.compile(branch, namespace) for branch in schema])
        match schema["type"]:
            case "record" | "error" | "enum" | "fixed":
                return self._define(schema, namespace)
            case "array":
                return _array_reader(self.compile(schema["items"], namespace))
            case "map":
                return _map_reader(self.compile(schema["values"], namespace))
            case "bytes" if schema.get("logicalType") == "big-decimal":
                return _read_big_decimal
            case "bytes":
                return _with_logical_type(schema, _read_bytes)
            case name:
                return self._look_up(name, namespace)

    def _look_up(self, name: str, namespace: str) -> Reader:
        """Return the reader of a primitive type, or of a named type that is already defined."""
        read = (
            _PRIMITIVES.get(name)
            or self._named_types.get(_full_name(name, namespace))
            or self._named_types.get(name)
        )
        if read is None:
            raise UnusableSchemaError("it uses a type that neither it nor its references define")
        return read

    def _define(self, schema: dict[str, Any], namespace: str) -> Reader:
        """Compile an enum, a fixed or a record, and remember its reader under its full name."""
        name = _full_name(schema["name"], schema.get("namespace", namespace))
        if schema["type"] == "enum":
            read = _enum_reader(list(map(str, schema["symbols"])))
            self._named_types[name] = read
        elif schema["type"] == "fixed":
            size = int(str(schema["size"]))
            read = _with_logical_type(schema, lambda cursor: cursor.take(size))
            self._named_types[name] = read
        else:
            # The record is named before its fields are compiled, because a field may refer to it.
            fields: list[tuple[str, Reader]] = []
            read = _record_reader(fields)
            self._named_types[name] = read
            inner_namespace, _, _ = name.rpartition(".")
            for field in schema["fields"]:
                fields.append((str(field["name"]), self.compile(field["type"], inner_namespace)))
        return read


def _full_name(name: str, namespace: str | None) -> str:
    """Qualify a type's name with the namespace, unless the name has one already."""
    if "." not in name and namespace:
        name = f"{namespace}.{name}"
    return name.removeprefix(".")


def _with_logical_type(schema: str | dict[str, Any], read: Callable[[Cursor], bytes]) -> Reader:
    """Wrap a reader of bytes so that it returns the decimal or UUID that the schema declares.

    An invalid logical type is ignored, as Avro's specification requires.
    """
    if isinstance(schema, dict):
        logical_type = schema.get("logicalType")
        scale = schema.get("scale", 0)
        if logical_type == "decimal" and type(scale) is int and abs(scale) < 2**31:
            return lambda cursor: scaled_decimal(read(cursor), scale)
        if logical_type == "uuid" and schema["type"] == "fixed" and schema["size"] == 16:
            return lambda cursor: str(UUID(bytes=read(cursor)))
    return read


def read_long(cursor: Cursor) -> int:
    """Read a zigzag varint: seven bits a byte, lowest first, with the sign in the lowest bit."""
    data = cursor.data
    position = cursor.position
    number = data[position]
    if number > 127:
        byte = number
        number &= 127
        shift = 0
        while byte > 127 and shift < 63:
            position += 1
            shift += 7
            byte = data[position]
            number |= (byte & 127) << shift
        if byte > 127 or number >> 64:
            raise MalformedError("an integer has more than 64 bits")
    cursor.position = position + 1
    return (number >> 1) ^ -(number & 1)


def _read_int(cursor: Cursor) -> int:
    number = read_long(cursor)
    if not -(2**31) <= number < 2**31:
        raise MalformedError("an int has more than 32 bits")
    return number


def _read_boolean(cursor: Cursor) -> bool:
    byte = cursor.data[cursor.position]
    if byte > 1:
        raise MalformedError("a boolean is neither 0 nor 1")
    cursor.position += 1
    return byte == 1


def _read_bytes(cursor: Cursor) -> bytes:
    return cursor.take(read_long(cursor))


def _read_remaining_bytes(cursor: Cursor) -> bytes:
    return cursor.take(len(cursor.data) - cursor.position)


def _read_string(cursor: Cursor) -> str:
    return cursor.take(read_long(cursor)).decode()


def _read_big_decimal(cursor: Cursor) -> Decimal:
    """Read a `big-decimal`, whose bytes hold an unscaled integer and then its scale."""
    inner = Cursor(_read_bytes(cursor), 0)
    unscaled = _read_bytes(inner)
    scale = _read_int(inner)
    return scaled_decimal(unscaled, scale)


_PRIMITIVES: dict[str, Reader] = {
    "null": lambda cursor: None,
    "boolean": _read_boolean,
    "int": _read_int,
    "long": read_long,
    "float": lambda cursor: shortest_float(struct.unpack("<f", cursor.take(4))[0]),
    "double": lambda cursor: struct.unpack("<d", cursor.take(8))[0],
    "bytes": _read_bytes,
    "string": _read_string,
}


def _record_reader(fields: Sequence[tuple[str, Reader]]) -> Reader:
    """Return a reader of records. The caller may fill `fields` afterwards."""

    def read_record(cursor: Cursor) -> object:
        _descend(cursor)
        _count_values(cursor, len(fields))
        record = {}
        for name, read in fields:
            record[name] = read(cursor)
        cursor.depth_left += 1
        return record

    return read_record


def _array_reader(read_item: Reader) -> Reader:
    return lambda cursor: [read_item(cursor) for _ in _each_item(cursor)]


def _map_reader(read_value: Reader) -> Reader:
    return lambda cursor: {_read_string(cursor): read_value(cursor) for _ in _each_item(cursor)}


def _enum_reader(symbols: Sequence[str]) -> Reader:
    return lambda cursor: _read_choice(cursor, symbols, "an enum")


def _union_reader(branches: Sequence[Reader]) -> Reader:
    def read_union(cursor: Cursor) -> object:
        read_branch = _read_choice(cursor, branches, "a union")
        return read_branch(cursor)

    return read_union


def _read_choice(cursor: Cursor, choices: Sequence[T], type_name: str) -> T:
    """Read an index, and return the enum symbol or union branch that it selects."""
    index = read_long(cursor)
    if not 0 <= index < len(choices):
        raise MalformedError(f"{type_name} of {len(choices)} choices has the index {index}")
    return choices[index]


def _each_item(cursor: Cursor) -> Iterator[int]:
    """Yield once for each item of an array or map, with the cursor at that item.

    The items come in blocks. Each block starts with its count, and a count of 0 ends them.
    """
    _descend(cursor)
    while count := read_long(cursor):
        if count < 0:
            read_long(cursor)  # the block's size, for readers that skip it
        _count_values(cursor, abs(count))
        yield from range(abs(count))
    cursor.depth_left += 1


def _descend(cursor: Cursor) -> None:
    """Enter one level of nesting, or raise if that exceeds MAX_DEPTH."""
    cursor.depth_left -= 1
    if cursor.depth_left < 0:
        raise too_deep_error()


def _count_values(cursor: Cursor, values: int) -> None:
    """Count values that are about to be read, or raise if they exceed MAX_VALUES."""
    cursor.values_left -= values
    if cursor.values_left < 0:
        raise too_many_values_error()
