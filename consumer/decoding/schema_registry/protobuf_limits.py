"""Checks a Protobuf message against MAX_DEPTH and MAX_VALUES before it is parsed.

Two bytes are enough to make the parser allocate a whole message, however many fields its type has,
and the parser has no limit on the number of messages. So this module scans the wire format and
counts the values that the document would have, without building any.
"""

from typing import Any, NamedTuple

from google.protobuf.descriptor import FieldDescriptor as Field

from .wire_format import (
    MAX_DEPTH,
    MAX_VALUES,
    MalformedError,
    too_deep_error,
    too_many_values_error,
)

# Protobuf's wire types. A field of type _LEN starts with its length.
_VARINT, _FIXED64, _LEN, _START_GROUP, _END_GROUP, _FIXED32 = range(6)
_FIXED_BYTES_BY_WIRE_TYPE = {_FIXED64: 8, _FIXED32: 4}
_FIXED_BYTES_BY_FIELD_TYPE = {
    Field.TYPE_DOUBLE: 8,
    Field.TYPE_FIXED64: 8,
    Field.TYPE_SFIXED64: 8,
    Field.TYPE_FLOAT: 4,
    Field.TYPE_FIXED32: 4,
    Field.TYPE_SFIXED32: 4,
}
_CONTINUATION_BYTES = bytes(range(128, 256))  # every byte of a varint but its last is one of these


class _Shape(NamedTuple):
    """What the scan needs to know about one message type. Fields are given by their numbers."""

    field_count: int  # every field is in the document, whether it was sent or not
    singular: frozenset[int]  # the fields that are not repeated
    messages: dict[int, "_Shape"]  # the fields that hold messages
    packable: dict[int, int]  # repeated numeric fields: the bytes in an item, or 0 for a varint


_UNKNOWN_GROUP = _Shape(0, frozenset(), {}, {})


class LimitChecker:
    """A check of the limits for one message type."""

    def __init__(self, descriptor: Any) -> None:
        shapes = _collect_shapes(descriptor)
        self._root = shapes[descriptor]
        max_fields = max(shape.field_count for shape in shapes.values())
        # One byte adds at most an item and a message's fields, so a message of this size or less
        # cannot exceed MAX_VALUES.
        self.max_unchecked_bytes = (MAX_VALUES - max_fields) // (max_fields + 1)

    def check(self, body: bytes) -> None:
        """Raise if the message is too deep, has too many values, or is not valid wire format."""
        try:
            self._scan(body)
        except IndexError:
            raise MalformedError("it ends before its last field does") from None

    def _scan(self, body: bytes) -> None:
        """Walk through the fields without parsing them. Raise as soon as a limit is exceeded."""
        position = 0
        values = self._root.field_count
        # For each open message: its shape, where it ends, and the field numbers seen in it.
        stack: list[tuple[_Shape, int, set[int]]] = [(self._root, len(body), set())]
        while stack:
            shape, message_end, seen = stack[-1]
            if position >= message_end:
                stack.pop()
                continue
            number, wire_type, position, field_end = _read_field(body, position, message_end)
            if wire_type == _END_GROUP:
                stack.pop()
                continue
            # `field_count` already includes the first occurrence of a singular field.
            if number in seen or number not in shape.singular:
                values += 1
            seen.add(number)
            if wire_type == _START_GROUP or (wire_type == _LEN and number in shape.messages):
                # The scan continues inside the nested message. A group has no length of its own.
                inner = shape.messages.get(number, _UNKNOWN_GROUP)
                inner_end = field_end if wire_type == _LEN else message_end
                stack.append((inner, inner_end, set()))
                values += inner.field_count
            else:
                if wire_type == _LEN and number in shape.packable:
                    items = _count_packed(body[position:field_end], shape.packable[number])
                    values += max(items - 1, 0)  # the first item was counted above
                position = field_end
            if len(stack) > MAX_DEPTH:
                raise too_deep_error()
            if values > MAX_VALUES:
                raise too_many_values_error()


def _collect_shapes(root: Any) -> dict[Any, _Shape]:
    """Return, by descriptor, the shapes of `root` and of every message type that it can contain."""
    fields_by_type: dict[Any, list[Any]] = {}
    to_visit = [root]
    while to_visit:
        descriptor = to_visit.pop()
        if descriptor not in fields_by_type:
            extensions = descriptor.file.pool.FindAllExtensions(descriptor)
            fields = [*descriptor.fields, *extensions]
            fields_by_type[descriptor] = fields
            to_visit += [field.message_type for field in fields if field.message_type]

    # Types may refer to one another, so all shapes are created before any is filled in.
    shapes = {}
    for descriptor, fields in fields_by_type.items():
        singular = frozenset(field.number for field in fields if not field.is_repeated)
        shapes[descriptor] = _Shape(_field_count(descriptor), singular, {}, {})
    for descriptor, shape in shapes.items():
        for field in fields_by_type[descriptor]:
            if field.message_type:
                shape.messages[field.number] = shapes[field.message_type]
            elif field.is_repeated and field.cpp_type != Field.CPPTYPE_STRING:
                shape.packable[field.number] = _FIXED_BYTES_BY_FIELD_TYPE.get(field.type, 0)
    return shapes


def _field_count(descriptor: Any) -> int:
    """Count the fields that one message of this type adds to the document.

    A map entry creates its value even if the value was not sent, so the value's fields count too.
    """
    count = len(descriptor.fields)
    if descriptor.GetOptions().map_entry:
        value_type = descriptor.fields_by_name["value"].message_type
        if value_type:
            count += len(value_type.fields)
    return count


def _read_field(body: bytes, position: int, message_end: int) -> tuple[int, int, int, int]:
    """Return a field's number and wire type, and where its content starts and ends."""
    tag, start = _read_varint(body, position)
    wire_type = tag & 7
    if wire_type == _VARINT:
        _, end = _read_varint(body, start)
    elif wire_type == _LEN:
        size, start = _read_varint(body, start)
        end = start + size
    elif wire_type <= _FIXED32:
        end = start + _FIXED_BYTES_BY_WIRE_TYPE.get(wire_type, 0)  # a group's tag has no content
    else:
        raise MalformedError(f"a field has the wire type {wire_type}")
    if end > message_end:
        raise IndexError
    return tag >> 3, wire_type, start, end


def _read_varint(body: bytes, start: int) -> tuple[int, int]:
    """Return the varint at `start`, and the position after it."""
    number = 0
    for position in range(start, start + 10):
        number |= (body[position] & 127) << 7 * (position - start)
        if body[position] < 128:
            return number, position + 1
    raise MalformedError("an integer has more than 64 bits")


def _count_packed(content: bytes, item_bytes: int) -> int:
    """Count the items of a packed field. `item_bytes` is 0 if they are varints."""
    if item_bytes:
        return len(content) // item_bytes
    return len(content.translate(None, _CONTINUATION_BYTES))
