"""Schemas and checks that the registry's tests share."""

from base64 import b64encode

import pytest

from ksketch.errors import BadRecordError
from tests.support.protos import Protos, message

ALL = "AVRO", "PROTOBUF", "JSON"


def record(name="Move", /, **fields):
    named = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": named}


def array(items):
    return {"type": "array", "items": items}


def decimal(scale, **more):
    return {"type": "bytes", "logicalType": "decimal", "precision": 50, "scale": scale} | more


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


def long(number):
    return varint(2 * number if number >= 0 else -2 * number - 1)


def entry(name, key, value):
    """The nested type behind a Protobuf map."""
    options = "options { map_entry: true }"
    return f"nested_type {message(name, f'{key} key', f'{value} value', more=options)}"


MOVE = record(sku="string", quantity="long")
ProtoMove = Protos().add("move.proto", message("Move", "string sku", "sint64 quantity"))[
    "shop.Move"
]


def serialized(file):
    """A Protobuf file's descriptor, as the registry sends it."""
    return b64encode(file.SerializeToString()).decode()


def rejection(read, value, **options):
    """Return the BadRecordError that reading the value raises, as "reason: message"."""
    with pytest.raises(BadRecordError) as caught:
        read(value, **options)
    return f"{caught.value.reason}: {caught.value}"
