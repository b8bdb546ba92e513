"""Decimals in base64, as Confluent's JSON Schema converter for Kafka Connect writes them."""

import json
from decimal import Decimal

import pytest

from tests.support.schema_registry import header

from .helpers import rejection


def decimal(scale):
    return {
        "type": "number",
        "title": "org.apache.kafka.connect.data.Decimal",
        "connect.type": "bytes",
        "connect.parameters": {"scale": scale},
    }


def optional(schema):
    return {"oneOf": [{"type": "null"}, schema]}


def struct(**properties):
    return {"type": "object", "properties": properties}


def value(registry, schema, document):
    return header(registry.register("s", schema, "JSON")) + json.dumps(document).encode()


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("B88=", Decimal("19.99")),
        ("+DE=", Decimal("-19.99")),
        ("1e10", Decimal(0xD5ED74 - 2**24).scaleb(-2)),  # base64, though it looks like a number
        (19.99, Decimal("19.99")),  # under decimal.format=NUMERIC
        (20, 20),
        (None, None),
        ("19.99", "19.99"),
        ("", ""),
    ],
)
def test_only_a_field_that_is_declared_a_decimal_is_decoded(registry, read, written, expected):
    schema = struct(price=optional(decimal("2")), sku={"type": "string"})
    document = read(value(registry, schema, {"price": written, "sku": "B88=", "more": "B88="}))
    assert repr(document) == repr({"price": expected, "sku": "B88=", "more": "B88="})


def test_decimals_are_found_through_references_arrays_and_maps(registry, read):
    row = struct(
        price=decimal("2"),
        parts={"type": "array", "items": {"$ref": "#/definitions/a~1row"}},
        rates={"type": "object", "additionalProperties": {"allOf": [decimal("-1")]}},
    )
    schema = struct(
        before=optional({"$ref": "#/definitions/a~1row"}),
        after={"$ref": "#/properties/before/oneOf/1"},
        endless={"$ref": "#/properties/endless"},
        elsewhere={"$ref": "other.json"},
    ) | {"definitions": {"a/row": row}}
    written = {"price": "AQ==", "parts": [{"parts": [{"price": "Ag=="}]}], "rates": {"eu": "Aw=="}}
    expected = {
        "price": Decimal("0.01"),
        "parts": [{"parts": [{"price": Decimal("0.02")}]}],
        "rates": {"eu": 30},
    }
    texts = {"endless": "AQ==", "elsewhere": "AQ=="}
    document = read(value(registry, schema, {"before": written, "after": written} | texts))
    assert document == {"before": expected, "after": expected} | texts


@pytest.mark.parametrize(
    ("schema", "written", "words"),
    [
        (decimal(None), "1e10", "one scale"),
        (decimal("9" * 30), "1e10", "one scale"),
        ({"oneOf": [decimal("2"), decimal("3")]}, "1e10", "one scale"),
        ({"oneOf": [decimal("2"), {"type": "string"}]}, "1e10", "one scale"),
        (decimal("2"), "AQEB" * 171, "limit of 512 bytes"),
    ],
    ids=["no scale", "huge scale", "two scales", "or text", "long"],
)
def test_a_decimal_that_is_in_doubt_or_too_long_is_rejected(registry, read, schema, written, words):
    found = rejection(read, value(registry, schema, written))
    assert found.startswith("bad_json")
    assert words in found
