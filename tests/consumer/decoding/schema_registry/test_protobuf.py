"""Protobuf values: each type, imports, and the limits on what one may declare."""

from base64 import b64encode
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema
from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from ksketch.errors import RetriableError
from tests.support.allocations import allocating_under
from tests.support.protos import Protos, message, proto_file
from tests.support.schema_registry import header

from .helpers import ProtoMove, entry, long, rejection, serialized, varint

WELL_KNOWN = [
    "confluent/type/decimal.proto",
    "google/protobuf/timestamp.proto",
    "google/protobuf/wrappers.proto",
    "google/type/decimal.proto",
    "google/type/money.proto",
]
MORE = " ".join(
    [
        "enum_type { name: 'Way' value { name: 'IN' number: 0 } value { name: 'OUT' number: 1 } }",
        entry("ByIdEntry", "int32", "float"),
    ]
)


def holding(declaration, more=MORE, **options):
    schema = message("Move", declaration, more=more)
    return Protos().add("move.proto", schema, imports=WELL_KNOWN, **options)["shop.Move"]


def sized(number, content):
    return varint(number << 3 | 2) + varint(len(content)) + content


@pytest.mark.parametrize(
    ("declaration", "written", "expected"),
    [
        ("int64 net_qty", -(2**63), -(2**63)),
        ("uint64 netQty", 2**64 - 1, 2**64 - 1),
        ("int64 zero", 0, 0),
        ("string empty", None, ""),
        ("bytes from", b"\xff", b"\xff"),
        ("float price", 19.99, 19.99),
        ("repeated float prices", [0.1], [0.1]),
        ("repeated int32 none", None, []),
        ("Way way", 1, "OUT"),
        ("Way unnamed", 9, 9),
        ("repeated ByIdEntry by_id", {7: 0.1}, {"7": 0.1}),
        ("Move unset", None, None),
        ("Move HasField", None, None),
        (".google.protobuf.Int64Value n", {}, 0),
        (".google.protobuf.Int64Value unset", None, None),
        (".google.protobuf.FloatValue n", {"value": 19.99}, 19.99),
        (".google.protobuf.Timestamp at", {"seconds": -2, "nanos": 5_999_999}, -1995),
        (".confluent.type.Decimal n", {"value": b"\xf8\x31", "scale": 2}, Decimal("-19.99")),
        (".google.type.Decimal n", {"value": "1" * 40 + ".5"}, Decimal("1" * 40 + ".5")),
        (".google.type.Money n", {"units": -1, "nanos": -750_000_000}, Decimal("-1.750000000")),
    ],
)
def test_each_type_becomes_plain_python(registry, read, declaration, written, expected):
    name, move = declaration.split()[-1], holding(declaration)
    assert repr(read(registry.protobuf(move)(move(**{name: written})))) == repr({name: expected})


@pytest.mark.parametrize("written", [None, 0])
def test_a_field_with_presence_is_none_until_it_is_set(registry, read, written):
    for move in (
        holding("int64 n oneof 0", more="oneof_decl { name: 'either' }"),
        holding("int64 n", more="", syntax="proto2"),
    ):
        assert read(registry.protobuf(move)(move(n=written))) == {"n": written}


def test_indexes_choose_the_message_and_imports_are_followed(registry, read):
    nested = f"nested_type {message('Skipped')} nested_type "
    nested += message("Move", ".parts.Line line", ".Unit unit")
    protos = (
        Protos()
        .add("unit.proto", message("Unit", "string name"), package="")
        .add("a/line.proto", message("Line", ".Unit unit"), package="parts", imports=["unit.proto"])
        .add(
            "shop.proto",
            message("First", "int32 n"),
            message("Second", more=nested),
            imports=["a/line.proto", "unit.proto"],
        )
    )
    first, move = protos["shop.First"], protos["shop.Second.Move"]
    document = {"line": {"unit": {"name": "kg"}}, "unit": {"name": "box"}}
    value = registry.protobuf(move)(move(**document))
    assert value[5:8] == long(2) + long(1) + long(1)
    assert read(value) == document
    assert read(registry.protobuf(first)(first(n=3))) == {"n": 3}


def register(registry, file):
    """Register a file under its own name, and return the header of its values."""
    references = [(name, name, 1) for name in file.dependency]
    return header(registry.register(file.name, serialized(file), "PROTOBUF", references))


def test_a_schema_that_is_only_a_public_import_stands_for_the_imported_file(registry, read):
    messages = message("First", "int32 n"), message("Second", "int32 m")
    register(registry, proto_file("0.proto", *messages, package="parts"))
    for number in 1, 2:
        imports = [f"{number - 1}.proto"]
        start = register(
            registry, proto_file(f"{number}.proto", imports=imports, public_dependency=[0])
        )
        assert read(start + b"\0\x08\x03") == {"n": 3}
        assert read(start + long(1) + long(1) + b"\x08\x03") == {"m": 3}


def test_a_public_import_is_followed_only_if_nothing_else_can_be_meant(registry, read):
    for name in "ab":
        register(registry, proto_file(name, message("Move", f"int32 {name}"), package=name))
    own = proto_file("own", message("Own", "int32 own"), imports=["a"], public_dependency=[0])
    assert read(register(registry, own) + b"\0\x08\x03") == {"own": 3}
    both = proto_file("both", imports=["a", "b"], public_dependency=[0, 1])
    assert "no message at" in rejection(read, register(registry, both) + b"\0\x08\x03")
    with pytest.raises(RetriableError, match="public import"):
        read(register(registry, proto_file("damaged", public_dependency=[3])) + b"\0")


@pytest.mark.parametrize("syntax", ["proto2", "proto3"])
def test_fields_with_one_json_name_are_both_read(registry, read, syntax):
    twins = "int32 foo_bar", "int32 fooBar"
    inner = message("Outer", more=f"nested_type {message('Inner', *twins)}")
    register(registry, proto_file("inner", inner, syntax=syntax))
    move = message("Move", *twins, ".shop.Outer.Inner inner")
    start = register(registry, proto_file("move", move, imports=["inner"], syntax=syntax))
    document = read(start + b"\0\x08\x01\x10\x02" + sized(3, b"\x08\x03\x10\x04"))
    assert document == {"foo_bar": 1, "fooBar": 2, "inner": {"foo_bar": 3, "fooBar": 4}}


def test_a_well_known_name_with_other_fields_stays_a_message(registry, read):
    file = FileDescriptorProto(package="google.type", syntax="proto3")
    text_format.Merge(f"message_type {message('Decimal', 'int32 value')}", file)
    schema_id = registry.register("s", b64encode(file.SerializeToString()).decode(), "PROTOBUF")
    assert read(header(schema_id) + b"\0\x08\x01") == {"value": 1}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "no message indexes"),
        (long(2**60), "no message indexes"),
        (long(1) + long(1), "no message at the indexes [1]"),
        (long(1) + long(-1), "no message at the indexes [-1]"),
        (b"\0\x0a" + varint(2**60), "ends before"),
        (b"\0\x0f", "wire type 7"),
        (b"\0" + sized(1, b"\xff"), "does not parse as 'shop.Move'"),
    ],
)
def test_a_damaged_value_is_rejected(registry, read, body, words):
    found = rejection(read, registry.protobuf(ProtoMove)(ProtoMove())[:5] + body)
    assert found.startswith("bad_protobuf")
    assert words in found


@pytest.mark.parametrize("text", ["NaN", "1_0", "1e" + "9" * 30, "1" * 10**6 + "x"], ids=len)
def test_a_written_decimal_must_be_a_number(registry, read, text):
    move = holding(".google.type.Decimal n")
    assert "not a number" in rejection(read, registry.protobuf(move)(move(n={"value": text})))


def test_the_limit_on_values_is_exact(registry, read):
    move = holding("repeated int32 items")
    write = registry.protobuf(move)
    assert read(write(move(items=[300] * 99_999))) == {"items": [300] * 99_999}
    assert "limit of 100,000" in rejection(read, write(move(items=[300] * 100_000)))


@pytest.mark.parametrize("kind", ["Wide", "WideEntry"])
def test_many_empty_wide_messages_are_rejected_before_they_are_parsed(registry, read, kind):
    wide = message("Wide", *(f"string field{number}" for number in range(1000)))
    move = holding(
        f"repeated {kind} items", f"nested_type {wide} {entry('WideEntry', 'int32', 'Wide')}"
    )
    start = registry.protobuf(move)(move())
    read(start)
    value = start + b"".join(sized(1, b"\x08" + varint(key)) for key in range(1000))
    with allocating_under(10**6):
        assert "limit of 100,000" in rejection(read, value)


def test_messages_nest_64_deep_and_no_more(registry, read):
    link = holding("Move next")
    start, bodies = registry.protobuf(link)(link()), [b""]
    for _ in range(1000):
        bodies.append(sized(1, bodies[-1]))
    assert str(read(start + bodies[63])).count("next") == 64
    for body in bodies[64], bodies[1000], b"\x13" * 10**6:
        assert rejection(read, start + body).startswith("too_deep")


def test_a_registry_that_sends_the_source_is_not_the_records_fault(registry, read):
    schema_id = registry.client().register_schema("s", Schema('syntax = "proto3";', "PROTOBUF"))
    with pytest.raises(RetriableError, match="format=serialized"):
        read(header(schema_id) + b"\0")
