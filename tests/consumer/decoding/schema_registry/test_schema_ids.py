"""Schema ids in record headers, and the framings of other registries."""

from uuid import UUID

import pytest
from confluent_kafka.serialization import MessageField

from ksketch.decoding.record_batch import RefetchRequiredError
from ksketch.decoding.schema_registry.wire_format import describe_framing
from ksketch.errors import RetriableError
from tests.support.protos import Protos, message
from tests.support.schema_registry import error, header

from .helpers import MOVE, ProtoMove, long, record, rejection

DOCUMENT = {"sku": "a", "quantity": -3}
NAME = "__value_schema_id"
APICURIO = b"\0" + (7).to_bytes(8) + b"\x02a\x05"
GLUE = b"\x03\x00" + UUID(int=7).bytes + b"\x02a\x05"


def holding(*contents, name=NAME):
    return lambda: [("trace", None), *((name, content) for content in contents)]


def refetch():
    raise RefetchRequiredError


def test_what_confluents_serializers_write_is_read_and_fetched_once(registry, read):
    nested = f"nested_type {message('Inner', 'int32 n')}"
    inner = Protos().add("a.proto", message("First"), message("Second", more=nested))
    inner = inner["shop.Second.Inner"]
    records = [
        (registry.with_id_in_header(MOVE, DOCUMENT), DOCUMENT),
        (registry.with_id_in_header(ProtoMove, ProtoMove(**DOCUMENT)), DOCUMENT),
        (registry.with_id_in_header(ProtoMove, ProtoMove()), {"sku": "", "quantity": 0}),
        (registry.with_id_in_header(inner, inner(n=4)), {"n": 4}),
    ]
    for _ in range(2):
        for (data, headers), document in records:
            assert read(data, topic="topic", headers=headers.copy) == document
        registry.stop()


def test_a_key_and_a_value_each_have_their_own_header(registry, read):
    key, headers = registry.with_id_in_header(record(id="long"), {"id": 9}, MessageField.KEY)
    value = registry.avro(MOVE)(DOCUMENT)
    assert read(key, is_key=True, headers=headers.copy) == {"id": 9}
    assert read(value, headers=headers.copy) == DOCUMENT
    assert "the key 'a' does not" in rejection(read, b"a", is_key=True)
    assert "--format" not in rejection(read, b"a", is_key=True)


def test_a_header_may_hold_a_plain_id_and_the_last_header_counts(registry, read):
    first, last = (header(registry.register("s", record(**{name: "long"}))) for name in "ab")
    assert read(long(5), headers=holding(first, last)) == {"b": 5}
    assert read(first + long(5), headers=holding(last, None)) == {"a": 5}
    assert read(b'{"n": 1}', headers=holding(registry.json(""))) == {"n": 1}


def test_avro_that_looks_as_if_it_had_a_prefix_is_read_by_its_header(registry, read):
    prefixed = registry.avro(record(other="long"))({"other": 5})
    document = {"a": 0, "b": 0, "c": 0, "d": 0, "e": -1, "f": 5}
    data, headers = registry.with_id_in_header(record(**dict.fromkeys(document, "long")), document)
    assert data == prefixed
    for _ in range(2):
        assert read(data, headers=list) == {"other": 5}
        assert read(data, headers=headers.copy) == document
    with pytest.raises(RefetchRequiredError):
        read(data, headers=refetch)
    unknown = holding(b"\1" + UUID(int=1).bytes)
    assert f"no schema {UUID(int=1)}" in rejection(read, data, headers=unknown)


def test_a_header_that_was_copied_from_another_record_gives_way_to_the_prefix(registry, read):
    value = registry.avro(MOVE)(DOCUMENT)
    for _, headers in [
        registry.with_id_in_header(record(n="long"), {"n": 1}),
        registry.with_id_in_header(ProtoMove, ProtoMove()),
        (b"", [(NAME, registry.json(""))]),
    ]:
        assert read(value, headers=headers.copy) == DOCUMENT


def test_without_avro_the_headers_are_read_only_for_data_with_no_prefix(
    registry, make_deserializer
):
    read = make_deserializer(registry.properties, ("PROTOBUF", "JSON")).read
    assert read(registry.protobuf(ProtoMove)(ProtoMove(**DOCUMENT)), headers=refetch) == DOCUMENT
    data, headers = registry.with_id_in_header(ProtoMove, ProtoMove(**DOCUMENT))
    assert read(data, headers=headers.copy) == DOCUMENT
    data, headers = registry.with_id_in_header(MOVE, DOCUMENT)
    assert rejection(read, data, headers=headers.copy).endswith("use --format avro")


@pytest.mark.parametrize("content", [b"", b"7", bytes(4), header(2**31), b"\1" + bytes(15)])
def test_a_header_with_no_id_is_rejected_without_a_request(registry, read, content):
    assert rejection(read, long(5), headers=holding(content)).startswith("bad_header")
    assert registry.requests == []


def test_a_header_neither_borrows_from_the_data_nor_lends_to_it(registry, read):
    _, ((_, content),) = registry.with_id_in_header(ProtoMove, ProtoMove())
    guid = content[:17]
    assert "no message indexes" in rejection(read, b"\0", headers=holding(guid))
    assert "no message indexes" in rejection(read, long(0), headers=holding(guid + long(1)))
    assert "extra bytes" in rejection(read, b"\x05", headers=holding(content + b"\x10"))
    avro = header(registry.register("s", '"long"'))
    assert "extra bytes" in rejection(read, b"", headers=holding(avro + long(5)))


def test_a_record_waits_for_a_registry_that_has_no_guids(registry, read):
    data, headers = registry.with_id_in_header(MOVE, DOCUMENT)
    registry.answers = {"/guids/": error(404, "HTTP 404 Not Found")}
    with pytest.raises(RetriableError, match="supports GUIDs"):
        read(data, headers=headers.copy)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (APICURIO, "Apicurio Registry's 8-byte id"),
        (GLUE, "AWS Glue"),
        (b"\x03\x05" + GLUE[2:], "AWS Glue"),
    ],
)
def test_another_registrys_framing_is_named(read, value, words):
    assert words in describe_framing(value)
    found = rejection(read, value, topic="topic", headers=list)
    assert found.startswith("bad_header")
    assert found.endswith(describe_framing(value))


@pytest.mark.parametrize(
    "value", [b"", bytes(30), APICURIO[:8], GLUE[:17], header(7) + b"{}" * 9, b'{"a": 1}' * 3]
)
def test_other_data_is_not_taken_for_a_framing(value):
    assert describe_framing(value) is None


@pytest.mark.parametrize("name", ["apicurio.value.globalId", "apicurio.value.contentId"])
def test_an_id_in_apicurios_header_is_named_unless_the_prefix_agrees(registry, read, name):
    value = registry.avro(MOVE)(DOCUMENT)
    for data in value, value[5:]:
        assert name in rejection(read, data, headers=holding((7).to_bytes(8), name=name))
    assert read(value, headers=holding((1).to_bytes(8), name=name)) == DOCUMENT
