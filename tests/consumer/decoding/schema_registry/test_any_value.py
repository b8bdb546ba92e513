"""Seeded properties: any bytes give a document or a bad record, and the same one each time."""

import io
import random
from collections import Counter
from decimal import Decimal

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import BadRecordError
from tests.support.mutations import mutated
from tests.support.protos import Protos, message
from tests.support.schema_registry import header

from .helpers import array, decimal, entry, record

TREE = record(
    "Tree",
    name="string",
    number=["null", "long", "boolean", "bytes", "double"],
    way={"type": "enum", "name": "Way", "symbols": ["IN", "OUT"]},
    price=decimal(2),
    counts={"type": "map", "values": "int"},
    children=array("Tree"),
)
trees = st.recursive(
    st.just([]),
    lambda children: st.lists(
        st.fixed_dictionaries(
            {
                "name": st.text(),
                "number": st.none()
                | st.integers(-(2**63), 2**63 - 1)
                | st.booleans()
                | st.binary()
                | st.floats(allow_nan=False),
                "way": st.sampled_from(["IN", "OUT"]),
                "price": st.decimals(-(10**20), 10**20, places=2),
                "counts": st.dictionaries(st.text(), st.integers(-(2**31), 2**31 - 1), max_size=3),
                "children": children,
            }
        ),
        max_size=3,
    ),
    max_leaves=5,
)


def test_whatever_fastavro_writes_is_read_back(registry, read):
    start = header(registry.register("s", array(TREE)))
    schema = fastavro.parse_schema(array(TREE))

    @given(trees)
    def check(document):
        fastavro.schemaless_writer(body := io.BytesIO(), schema, document)
        assert read(start + body.getvalue()) == document

    check()


def avro_value(registry):
    leaf = {"name": "é", "number": 2**40, "way": "OUT", "price": Decimal("1.50"), "children": []}
    leaf["counts"] = {"a": 1}
    return registry.avro(TREE)(leaf | {"children": [leaf, leaf]})


def protobuf_value(registry):
    schema = message(
        "Tree",
        "string name",
        "repeated sint64 numbers",
        "repeated float sizes",
        ".confluent.type.Decimal price",
        ".google.type.Decimal written",
        "repeated ChildrenEntry children",
        more=entry("ChildrenEntry", "string", "Tree"),
    )
    imports = ["confluent/type/decimal.proto", "google/type/decimal.proto"]
    tree = Protos().add("tree.proto", schema, imports=imports)["shop.Tree"]
    leaf = {"name": "é", "numbers": [-1, 2**40], "sizes": [0.1], "written": {"value": "1.5e3"}}
    leaf["price"] = {"value": b"\x07", "scale": 2}
    return registry.protobuf(tree)(tree(**leaf, children={"a": tree(**leaf)}))


def json_value(registry):
    return registry.json('{"name": "é\\n", "numbers": [-1, 1.5e3, null, true], "child": {"a": {}}}')


def is_plain(document):
    if type(document) is dict:
        return all(type(key) is str and is_plain(value) for key, value in document.items())
    if type(document) is list:
        return all(map(is_plain, document))
    return document is None or type(document) in (str, int, bool, float, Decimal, bytes)


def outcome(read, value):
    try:
        document = read(value)
    except BadRecordError as error:
        return error.reason, str(error)
    assert is_plain(document), value
    return "read", repr(document)


@pytest.mark.parametrize(
    ("make", "reason"),
    [(avro_value, "bad_avro"), (protobuf_value, "bad_protobuf"), (json_value, "bad_json")],
)
def test_any_body_is_read_or_rejected_alike_in_any_order(registry, make_deserializer, make, reason):
    good, rng = make(registry), random.Random(1)
    bodies = [mutated(good[5:], rng) for _ in range(4000)]
    bodies += [rng.randbytes(rng.randrange(40)) for _ in range(1000)]
    one, other = (make_deserializer(registry.properties).read for _ in range(2))
    forward = [outcome(one, good[:5] + body) for body in bodies]
    assert forward == [outcome(other, good[:5] + body) for body in reversed(bodies)][::-1]
    seen = Counter(kind for kind, _ in forward)
    assert seen.keys() <= {"read", reason, "too_deep"}
    assert min(seen["read"], seen[reason]) > 100
    assert all(text.isprintable() and len(text) < 500 for kind, text in forward if kind != "read")


def test_any_value_is_rejected_by_an_empty_registry(read):
    @given(st.binary(max_size=8) | st.binary(max_size=8).map(b"\0".__add__))
    def check(value):
        assert outcome(read, value)[0] in {"empty", "bad_header", "unknown_schema"}

    check()
