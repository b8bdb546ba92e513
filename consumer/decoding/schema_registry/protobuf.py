"""From a Protobuf schema to the decoder of its values. Classes are built from its descriptors.

Between the header and the message lies the path to the message's type in its file: a count, then
that many indexes, all as Avro writes integers. A count of 0 stands for the first type.

From parsed Protobuf messages to plain documents.
"""

import base64
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from importlib import import_module
from operator import itemgetter
from typing import Any, TypeAlias

from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from sketch_core.worker_api import excerpt

from .avro import Cursor, read_long
from .protobuf_limits import Limits
from .wire_format import (
    EXACT,
    HEADER_BYTES,
    MAX_DEPTH,
    Decode,
    MalformedError,
    UnusableSchemaError,
    scaled_decimal,
    shortest_float,
    too_deep,
)

# The second argument is how many more messages may nest.
Convert: TypeAlias = Callable[[Any, int], object]

_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]{1,9})?")


def _written_decimal(fields: dict[str, Any]) -> Decimal:
    text = fields["value"] or "0"
    if not _NUMBER.fullmatch(text):
        raise MalformedError(f"the google.type.Decimal {excerpt(text)} is not a number")
    return EXACT.create_decimal(text)


def _money(fields: dict[str, Any]) -> Decimal:
    return EXACT.scaleb(fields["units"] * 10**9 + fields["nanos"], -9)


_WRAPPED = {
    "Double": Field.TYPE_DOUBLE,
    "Float": Field.TYPE_FLOAT,
    "Int64": Field.TYPE_INT64,
    "UInt64": Field.TYPE_UINT64,
    "Int32": Field.TYPE_INT32,
    "UInt32": Field.TYPE_UINT32,
    "Bool": Field.TYPE_BOOL,
    "String": Field.TYPE_STRING,
    "Bytes": Field.TYPE_BYTES,
}

# Messages that stand for one value: the fields that it is made from, and how.
_SCALARS: dict[str, tuple[dict[str, int], Callable[[dict[str, Any]], object]]] = {
    "confluent.type.Decimal": (
        {"value": Field.TYPE_BYTES, "scale": Field.TYPE_INT32},
        lambda fields: scaled_decimal(fields["value"], fields["scale"]),
    ),
    "google.type.Decimal": ({"value": Field.TYPE_STRING}, _written_decimal),
    "google.type.Money": ({"units": Field.TYPE_INT64, "nanos": Field.TYPE_INT32}, _money),
    "google.protobuf.Timestamp": (
        {"seconds": Field.TYPE_INT64, "nanos": Field.TYPE_INT32},
        lambda fields: fields["seconds"] * 1000 + fields["nanos"] // 10**6,
    ),
} | {
    f"google.protobuf.{name}Value": ({"value": wrapped}, itemgetter("value"))
    for name, wrapped in _WRAPPED.items()
}


class Converters:
    """One for each message type of a schema."""

    def __init__(self) -> None:
        self._made: dict[Any, Convert] = {}

    def of(self, descriptor: Any) -> Convert:
        if descriptor not in self._made:
            self._made[descriptor] = self._message(descriptor)
        return self._made[descriptor]

    def _message(self, descriptor: Any) -> Convert:
        plan = [(field.name, field.has_presence, self._field(field)) for field in descriptor.fields]
        finish = _as_scalar(descriptor)
        has = GetMessageClass(descriptor).HasField  # on a message, a field may hide the method

        def convert(message: Any, depth_left: int) -> object:
            if depth_left <= 0:
                raise too_deep()
            fields: dict[str, Any] = {}
            for name, optional, inner in plan:
                if optional and not has(message, name):
                    fields[name] = None
                elif inner is None:
                    fields[name] = getattr(message, name)
                else:
                    fields[name] = inner(getattr(message, name), depth_left - 1)
            return fields if finish is None else finish(fields)

        return convert

    def _field(self, field: Any) -> Convert | None:
        """None where the parser's own value will do."""
        if field.message_type and field.message_type.GetOptions().map_entry:
            each = self._item(field.message_type.fields_by_name["value"]) or _unchanged
            # On the wire each entry is a message, and it counts as one.
            return lambda entries, left: {
                _key(key): each(entries[key], left - 1) for key in entries
            }
        item = self._item(field)
        if not field.is_repeated:
            return item
        if item is None:
            return lambda items, _: list(items)
        return lambda items, left: [item(one, left) for one in items]

    def _item(self, field: Any) -> Convert | None:
        if descriptor := field.message_type:
            # Looked up late, because a message may hold itself.
            return lambda message, left: self.of(descriptor)(message, left)
        if field.enum_type:
            # Of aliases the first is the name. A number with no name stays a number.
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number, _: names.get(number, number)
        if field.type == Field.TYPE_FLOAT:
            return lambda number, _: shortest_float(number)
        return None


def _as_scalar(descriptor: Any) -> Callable[[dict[str, Any]], object] | None:
    """A schema may define something else under a well-known name. That stays a message."""
    if descriptor.full_name not in _SCALARS:
        return None
    needed, finish = _SCALARS[descriptor.full_name]
    plain = {f.name: f.type for f in descriptor.fields if not (f.is_repeated or f.has_presence)}
    return finish if needed.items() <= plain.items() else None


def _unchanged(value: object, _: int) -> object:
    return value


def _key(key: object) -> str:
    """As in Protobuf's JSON, so that a field path can name it."""
    return str(key).lower() if isinstance(key, bool) else str(key)


# The registry knows these files, so a schema imports them with no reference.
_BUILT_IN = re.compile(r"(google/protobuf|google/type|confluent(?:/types?)?)/([a-z_]+)\.proto")
_ROOT = "<the schema>"  # no import can clash with it


def decoder(text: str, references: Mapping[str, str]) -> Decode:
    pool = DescriptorPool()
    root = _parse(text)
    _add(pool, _ROOT, root, references, set())
    package = f"{root.package}." if root.package else ""
    converters, readers = Converters(), dict[tuple[int, ...], Decode]()

    def reader_at(path: tuple[int, ...]) -> Decode:
        names, types = [], root.message_type
        for index in path:
            if not 0 <= index < len(types):
                raise MalformedError(f"the schema has no message at the indexes {list(path)}")
            names.append(types[index].name)
            types = types[index].nested_type
        return _reader(pool.FindMessageTypeByName(package + ".".join(names)), converters)

    def decode(value: bytes) -> object:
        path, start = _indexes(value)
        if path not in readers:
            readers[path] = reader_at(path)
        return readers[path](value[start:])

    return decode


def _reader(descriptor: Any, converters: Converters) -> Decode:
    parse = GetMessageClass(descriptor).FromString
    convert, limits = converters.of(descriptor), Limits(descriptor)

    def read(body: bytes) -> object:
        if len(body) > limits.safe_bytes:
            limits.check(body)
        try:
            return convert(parse(body), MAX_DEPTH)
        except (DecodeError, UnicodeDecodeError):
            limits.check(body)  # the parser has one error for damage and for depth
            raise MalformedError(f"it does not parse as {excerpt(descriptor.full_name)}") from None

    return read


def _indexes(value: bytes) -> tuple[tuple[int, ...], int]:
    """The path, and where the message starts."""
    if value[HEADER_BYTES : HEADER_BYTES + 1] == b"\0":
        return (0,), HEADER_BYTES + 1
    cursor = Cursor(value, HEADER_BYTES)
    with suppress(IndexError):
        if 0 < (count := read_long(cursor)) <= MAX_DEPTH:
            return tuple(read_long(cursor) for _ in range(count)), cursor.at
    raise MalformedError("no message indexes follow the schema's id")


def _add(pool: Any, name: str, file: Any, references: Mapping[str, str], seen: set[str]) -> None:
    for imported in file.dependency:
        if imported not in seen:
            seen.add(imported)
            _add(pool, imported, _imported(imported, references), references, seen)
    file.name = name  # the name under which it was registered need not be the one imported
    try:
        pool.AddSerializedFile(file.SerializeToString())
    except (TypeError, KeyError, ValueError) as error:
        raise UnusableSchemaError(f"protobuf refuses it: {str(error)[:200]!r}") from None


def _imported(name: str, references: Mapping[str, str]) -> Any:
    if match := _BUILT_IN.fullmatch(str(name)):
        package = match[1].replace("/", ".")
        if package.startswith("confluent"):
            package = f"confluent_kafka.schema_registry.{package}"
        with suppress(ImportError):
            module = import_module(f"{package}.{match[2]}_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    if name not in references:
        raise UnusableSchemaError(f"it imports {excerpt(name)}, and has no reference to it")
    return _parse(references[name])


def _parse(text: str) -> Any:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        raise UnusableSchemaError(
            "it is not a descriptor; the registry must support format=serialized"
        ) from None
