"""Compiles a Protobuf schema into a decoder of its values.

The registry sends a schema as a serialized file descriptor, from which message classes are built.
A value is decoded in four steps:

1. Read the message indexes, which give the path to the message's type in its file (schema_ids.py).
2. Check the message against the limits (protobuf_limits.py).
3. Parse the message with the protobuf library.
4. Convert the message to a plain document. Well-known types, such as decimals, timestamps and
   wrappers, become scalars.
"""

import base64
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from operator import itemgetter
from typing import Any, TypeAlias

# Without the well-known types, a schema that imports them would seem to be at fault.
import google.type.money_pb2  # noqa: F401
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from sketch_core.worker_api import excerpt

from .protobuf_files import built_in_file, follow_public_import, load_pool
from .protobuf_limits import LimitChecker
from .schema_ids import read_message_indexes
from .wire_format import (
    EXACT,
    MAX_DEPTH,
    Decode,
    MalformedError,
    UnusableSchemaError,
    scaled_decimal,
    shortest_float,
    too_deep_error,
)

# Takes a parsed value and how many more messages may nest, and returns a plain value.
_Converter: TypeAlias = Callable[[Any, int], object]
# Takes the converted fields of a well-known message, and returns the one value that they stand for.
_ToScalar: TypeAlias = Callable[[dict[str, Any]], object]

_ROOT_FILE_NAME = "<the schema>"  # no import can clash with it
_VARINT = 0  # the wire type of integers and enums
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]{1,9})?")
_WRAPPED_TYPES = {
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


def make_decoder(text: str, references: Mapping[str, str]) -> Decode:
    """Compile the schema `text`. It and its references are file descriptors in base64."""

    def resolve_import(name: str) -> Any:
        # The registry knows the built-in files, so a schema imports them with no reference.
        if file := built_in_file(name):
            return file
        if name not in references:
            raise UnusableSchemaError(f"it imports {excerpt(name)}, and has no reference to it")
        return _parse_descriptor(references[name])

    registered = _parse_descriptor(text)
    pool = load_pool(_ROOT_FILE_NAME, registered, resolve_import)
    root = follow_public_import(registered, resolve_import)
    package_prefix = f"{root.package}." if root.package else ""
    readers: dict[tuple[int, ...], Callable[[bytes], object]] = {}  # by message indexes

    def make_reader(indexes: tuple[int, ...]) -> Callable[[bytes], object]:
        names = []
        types = root.message_type
        for index in indexes:
            if not 0 <= index < len(types):
                raise MalformedError(f"the schema has no message at the indexes {list(indexes)}")
            names.append(types[index].name)
            types = types[index].nested_type
        descriptor = pool.FindMessageTypeByName(package_prefix + ".".join(names))
        return message_reader(descriptor)

    def decode(value: bytes, start: int) -> object:
        indexes, body_start = read_message_indexes(value, start)
        if indexes not in readers:
            readers[indexes] = make_reader(indexes)
        return readers[indexes](value[body_start:])

    return decode


def message_reader(descriptor: Any, *, check_wire_types: bool = False) -> Callable[[bytes], object]:
    """Return a function that checks, parses and converts the bytes of one type of message.

    Set `check_wire_types` if nothing shows that the bytes were written as this type.
    """
    parse = GetMessageClass(descriptor).FromString
    convert = _ConverterCache().get(descriptor)
    limits = LimitChecker(descriptor)

    def read(body: bytes) -> object:
        if len(body) > limits.max_unchecked_bytes:
            limits.check(body)
        try:
            message = parse(body)
            if check_wire_types:
                _check_wire_types(message, descriptor)
            return convert(message, MAX_DEPTH)
        except (DecodeError, UnicodeDecodeError):
            limits.check(body)  # the parser raises the same error for damage and for depth
            raise MalformedError(f"it does not parse as {excerpt(descriptor.full_name)}") from None

    return read


def _check_wire_types(message: Any, descriptor: Any) -> None:
    """Raise if one of the message's own fields was written as another type than it is declared.

    The parser sets such a field aside as unknown, and it would be read as its default.
    """
    for unknown in UnknownFieldSet(message):
        field = descriptor.fields_by_number.get(unknown.field_number)
        # The parser also sets aside a number that a proto2 enum does not have, even in a map.
        if field is None or (field.enum_type and unknown.wire_type == _VARINT):
            continue
        if not (field.message_type and field.message_type.GetOptions().map_entry):
            raise MalformedError(f"its field {field.number} does not have the type of {field.name}")


def _parse_descriptor(text: str) -> Any:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        raise UnusableSchemaError(
            "it is not a descriptor; the registry must support format=serialized"
        ) from None


class _ConverterCache:
    """The converters of one schema's message types, each built when it is first needed."""

    def __init__(self) -> None:
        self._converters: dict[Any, _Converter] = {}

    def get(self, descriptor: Any) -> _Converter:
        if descriptor not in self._converters:
            self._converters[descriptor] = self._message_converter(descriptor)
        return self._converters[descriptor]

    def _message_converter(self, descriptor: Any) -> _Converter:
        """Build the converter from a message to a dict, or to a scalar for a well-known type.

        A field that tracks presence is None if it is unset. Any other field has its default.
        """
        field_plans = [
            (field.name, field.has_presence, self._field_converter(field))
            for field in descriptor.fields
        ]
        to_scalar = _well_known_conversion(descriptor)
        # Taken from the class, because on a message a field of that name would hide the method.
        has_field = GetMessageClass(descriptor).HasField

        def convert(message: Any, depth_left: int) -> object:
            if depth_left <= 0:
                raise too_deep_error()
            fields: dict[str, Any] = {}
            for name, has_presence, convert_field in field_plans:
                if has_presence and not has_field(message, name):
                    fields[name] = None
                elif convert_field is None:
                    fields[name] = getattr(message, name)
                else:
                    fields[name] = convert_field(getattr(message, name), depth_left - 1)
            return fields if to_scalar is None else to_scalar(fields)

        return convert

    def _field_converter(self, field: Any) -> _Converter | None:
        """Build the converter of a map, repeated or singular field. None means no conversion."""
        if field.message_type and field.message_type.GetOptions().map_entry:
            value_field = field.message_type.fields_by_name["value"]
            convert_value = self._item_converter(value_field) or _unchanged
            # On the wire each entry is a message, so it counts as a level of nesting.
            return lambda entries, depth_left: {
                _format_map_key(key): convert_value(entries[key], depth_left - 1) for key in entries
            }
        convert_item = self._item_converter(field)
        if not field.is_repeated:
            return convert_item
        if convert_item is None:
            return lambda items, _: list(items)
        return lambda items, depth_left: [convert_item(item, depth_left) for item in items]

    def _item_converter(self, field: Any) -> _Converter | None:
        """Build the converter of one value of the field's type. None means no conversion."""
        if descriptor := field.message_type:
            # Looked up at each call, because a message may contain its own type.
            return lambda message, depth_left: self.get(descriptor)(message, depth_left)
        if field.enum_type:
            # If a number has several names, the first is used. A number with no name is kept.
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number, _: names.get(number, number)
        if field.type == Field.TYPE_FLOAT:
            return lambda number, _: shortest_float(number)
        return None


def _unchanged(value: object, _: int) -> object:
    return value


def _format_map_key(key: object) -> str:
    """Write a map's key as Protobuf's JSON mapping does, so that a field path can name it."""
    return str(key).lower() if isinstance(key, bool) else str(key)


def _confluent_decimal(fields: dict[str, Any]) -> Decimal:
    return scaled_decimal(fields["value"], fields["scale"])


def _google_decimal(fields: dict[str, Any]) -> Decimal:
    text = fields["value"] or "0"
    if not _NUMBER.fullmatch(text):
        raise MalformedError(f"the google.type.Decimal {excerpt(text)} is not a number")
    return EXACT.create_decimal(text)


def _money_amount(fields: dict[str, Any]) -> Decimal:
    return EXACT.scaleb(fields["units"] * 10**9 + fields["nanos"], -9)


def _timestamp_ms(fields: dict[str, Any]) -> object:
    return fields["seconds"] * 1000 + fields["nanos"] // 10**6


# Messages that stand for one value. By full name: the fields that are needed, and the conversion.
_WELL_KNOWN_TYPES: dict[str, tuple[dict[str, int], _ToScalar]] = {
    "confluent.type.Decimal": (
        {"value": Field.TYPE_BYTES, "scale": Field.TYPE_INT32},
        _confluent_decimal,
    ),
    "google.type.Decimal": ({"value": Field.TYPE_STRING}, _google_decimal),
    "google.type.Money": ({"units": Field.TYPE_INT64, "nanos": Field.TYPE_INT32}, _money_amount),
    "google.protobuf.Timestamp": (
        {"seconds": Field.TYPE_INT64, "nanos": Field.TYPE_INT32},
        _timestamp_ms,
    ),
} | {
    f"google.protobuf.{name}Value": ({"value": field_type}, itemgetter("value"))
    for name, field_type in _WRAPPED_TYPES.items()
}


def _well_known_conversion(descriptor: Any) -> _ToScalar | None:
    """Return the conversion to a scalar if the message is of a well-known type.

    A schema may define a message with a well-known name but other fields. That stays a message.
    """
    if descriptor.full_name not in _WELL_KNOWN_TYPES:
        return None
    needed_fields, to_scalar = _WELL_KNOWN_TYPES[descriptor.full_name]
    simple_fields = {
        field.name: field.type
        for field in descriptor.fields
        if not (field.is_repeated or field.has_presence)
    }
    return to_scalar if needed_fields.items() <= simple_fields.items() else None
