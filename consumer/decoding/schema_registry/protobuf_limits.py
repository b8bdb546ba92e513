"""Measures a Protobuf message before it is parsed.

Two bytes make the parser allocate a whole message, however wide, and it has no limit on how many.
"""

from typing import Any, NamedTuple

from google.protobuf.descriptor import FieldDescriptor as Field

from .wire_format import MAX_DEPTH, MAX_VALUES, MalformedError, too_deep, too_many

_VARINT, _FIXED64, _SIZED, _START_GROUP, _END_GROUP, _FIXED32 = range(6)
_CONTINUED = bytes(range(128, 256))
_ITEM_BYTES = {
    **dict.fromkeys([Field.TYPE_DOUBLE, Field.TYPE_FIXED64, Field.TYPE_SFIXED64], 8),
    **dict.fromkeys([Field.TYPE_FLOAT, Field.TYPE_FIXED32, Field.TYPE_SFIXED32], 4),
}


class _Shape(NamedTuple):
    width: int  # every field is in the document, whether it was sent or not
    singular: frozenset[int]
    messages: dict[int, "_Shape"]  # by field number
    packable: dict[int, int]  # the bytes in an item, or 0 for a varint


_UNKNOWN = _Shape(0, frozenset(), {}, {})


class Limits:
    def __init__(self, descriptor: Any) -> None:
        shapes = _shapes(descriptor)
        self._root = shapes[descriptor]
        widest = max(shape.width for shape in shapes.values())
        # No byte adds more than an item and a message's fields, so this many need no check.
        self.safe_bytes = (MAX_VALUES - widest) // (widest + 1)

    def check(self, body: bytes) -> None:
        try:
            self._walk(body)
        except IndexError:
            raise MalformedError("it ends before its last field does") from None

    def _walk(self, body: bytes) -> None:
        at, values = 0, self._root.width
        inside = [(self._root, len(body), set[int]())]  # with its end, and the fields seen in it
        while inside:
            shape, end, seen = inside[-1]
            if at >= end:
                inside.pop()
                continue
            number, wire, at, after = _field(body, at, end)
            if wire == _END_GROUP:
                inside.pop()
                continue
            # The width has paid for a singular field's first appearance.
            values += number in seen or number not in shape.singular
            seen.add(number)
            if wire == _START_GROUP or (wire == _SIZED and number in shape.messages):
                inner = shape.messages.get(number, _UNKNOWN)
                inside.append((inner, after if wire == _SIZED else end, set()))
                values, after = values + inner.width, at
            elif wire == _SIZED and number in shape.packable:
                values += max(_count_packed(body[at:after], shape.packable[number]) - 1, 0)
            if len(inside) > MAX_DEPTH:
                raise too_deep()
            if values > MAX_VALUES:
                raise too_many()
            at = after


def _shapes(root: Any) -> dict[Any, _Shape]:
    """Of every message that `root` can hold."""
    fields, waiting = {}, [root]
    while waiting:
        if (descriptor := waiting.pop()) not in fields:
            extensions = descriptor.file.pool.FindAllExtensions(descriptor)
            fields[descriptor] = [*descriptor.fields, *extensions]
            waiting += filter(None, (field.message_type for field in fields[descriptor]))
    shapes = {
        descriptor: _Shape(
            _width(descriptor), frozenset(f.number for f in own if not f.is_repeated), {}, {}
        )
        for descriptor, own in fields.items()
    }
    for descriptor, shape in shapes.items():
        for field in fields[descriptor]:
            if field.message_type:
                shape.messages[field.number] = shapes[field.message_type]
            elif field.is_repeated and field.cpp_type != Field.CPPTYPE_STRING:
                shape.packable[field.number] = _ITEM_BYTES.get(field.type, 0)
    return shapes


def _width(descriptor: Any) -> int:
    """A map's entry that leaves out its value still makes one."""
    implied = descriptor.GetOptions().map_entry and descriptor.fields_by_name["value"].message_type
    return len(descriptor.fields) + (len(implied.fields) if implied else 0)


def _field(body: bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """Its number and wire type, and where its content starts and ends."""
    tag, at = _varint(body, at)
    wire = tag & 7
    if wire == _VARINT:
        after = _varint(body, at)[1]
    elif wire == _SIZED:
        size, at = _varint(body, at)
        after = at + size
    elif wire <= _FIXED32:
        after = at + {_FIXED64: 8, _FIXED32: 4}.get(wire, 0)
    else:
        raise MalformedError(f"a field has the wire type {wire}")
    if after > end:
        raise IndexError
    return tag >> 3, wire, at, after


def _varint(body: bytes, start: int) -> tuple[int, int]:
    number = 0
    for at in range(start, start + 10):
        number |= (body[at] & 127) << 7 * (at - start)
        if body[at] < 128:
            return number, at + 1
    raise MalformedError("an integer has more than 64 bits")


def _count_packed(items: bytes, item_bytes: int) -> int:
    return len(items) // item_bytes if item_bytes else len(items.translate(None, _CONTINUED))
