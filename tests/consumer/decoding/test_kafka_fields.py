"""Keys, headers and schema ids that come from outside a record's value."""

from dataclasses import replace

import pytest
from confluent_kafka.serialization import MessageField
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record_batch import RefetchRequiredError, require_refetch
from tests.support.decoded import batch_of, decoded, rejection, settings_of, totals
from tests.support.protos import message, proto_file
from tests.support.rig import TOPIC
from tests.support.schema_registry import SchemaRegistry, header

from .schema_registry.helpers import MOVE, ProtoMove, long, record

BY_SKU = "--key kafka.key.sku --delta record"
BY_TENANT = "--key \"kafka.headers['tenant']\" --delta kafka.size"
FIELDS = "--key-field sku --delta-field quantity"


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


@pytest.mark.parametrize(
    "key",
    [
        {"sku": "a", "shop": 1},
        {"schema": {"type": "struct"}, "payload": {"sku": "a"}},
        header(3) + b'{"sku": "a"}',
    ],
)
def test_a_json_key_is_counted_by_its_field(key):
    assert totals([(key, "5"), (key, "-2")], BY_SKU) == {"a": 3}


def test_an_avro_key_is_counted_by_its_field_or_as_a_whole(registry):
    key = registry.avro(record(sku="string"))({"sku": "a"})
    in_header, headers = registry.with_id_in_header(
        record(sku="string"), {"sku": "a"}, MessageField.KEY
    )
    assert totals([(key, "5"), (in_header, "2", headers)], BY_SKU, registry) == {"a": 7}
    plain = registry.avro({"type": "string"})("b")
    assert totals([(plain, "5"), ("b", "1")], "--key kafka.key --delta record", registry) == {
        "b": 6
    }


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("a", "bad_key: the record's key"),
        (header(1) + b"\2a", "need --schema-registry"),
        ({"SKU": "a"}, "missing_field: no field 'kafka.key.sku': the record's key has 'SKU'"),
        (None, "missing_field: no field 'kafka.key.sku': the record's key is null"),
    ],
)
def test_a_key_without_the_field_says_why(key, message):
    assert message in rejection((key, "5"), BY_SKU)


def test_binary_addresses_in_the_key_are_all_counted_or_all_rejected():
    records = [(bytes([192, 0, 2, 1]), "1"), (bytes([10, 0, 0, 1]), "1")]
    flags = "--key kafka.key --key-type ip --count"
    assert list(decoded(records, flags).rejected) == [0, 1]
    assert totals(records, f"{flags} --key-format int32") == {"192.0.2.1": 1, "10.0.0.1": 1}


@pytest.mark.parametrize("key", ["--key kafka.key", "--key-field kafka:key"])
def test_a_binary_key_is_not_taken_for_a_json_number(key):
    records = [(b"\xff", {"delta": 1.5}), (b"\xff", None)]
    assert totals(records, f"--format json {key} --scale 1") == {r"\xff": 1.5}


def test_a_header_is_a_key_and_the_value_is_not_decoded_for_its_size():
    records = [
        (None, b"\xff\xfe\xfd", [("tenant", b"t1")]),
        (None, b"{", [("tenant", b"t1"), ("tenant", b"t2")]),
    ]
    for format in "text", "json", "msgpack":
        assert totals(records, f"--format {format} {BY_TENANT}") == {"t1": 3, "t2": 1}
    message = rejection((None, "1", [("Tenant", b"t1")]), BY_TENANT)
    assert message.startswith("missing_field: no header 'tenant': the record has 'Tenant'")


def test_the_topic_and_the_partition_are_fields():
    assert totals(["x"], "--key '(kafka.topic, kafka.partition)' --count") == {(TOPIC, "0"): 1}


def test_the_headers_of_a_hosts_record_are_fetched_again():
    batch = replace(batch_of([(None, "1", [("tenant", b"t1")])]), read_headers=require_refetch)
    with pytest.raises(RefetchRequiredError):
        Decoder(settings_of(BY_TENANT)).decode(batch)


def test_a_schema_id_in_a_header_is_counted_beside_one_in_a_prefix(registry):
    move = {"sku": "a", "quantity": -3}
    records = [(None, *registry.with_id_in_header(MOVE, move)), registry.avro(MOVE)(move)]
    assert totals(records, f"--format avro {FIELDS}", registry) == {"a": -6}


def test_a_value_is_counted_by_the_schema_in_its_topics_context(registry):
    registry.register("other-value", record(quantity="long", sku="long"))
    registry.register(f":.prod:{TOPIC}-value", record(sku="long", quantity="long"))
    value = header(1) + long(7) + long(100)
    assert totals([value], f"--format avro {FIELDS}", registry) == {"7": 100}


def test_protobuf_is_counted_from_a_descriptor_set(tmp_path):
    file = proto_file("move.proto", message("Move", "string sku", "sint64 quantity"))
    (tmp_path / "set").write_bytes(FileDescriptorSet(file=[file]).SerializeToString())
    values = [ProtoMove(sku="a", quantity=n).SerializeToString() for n in (5, 0, -2)]
    flags = f"--format protobuf --descriptor-set {tmp_path / 'set'} --message shop.Move"
    assert totals(values, f"{flags} --key 'upper(sku)' --delta 'quantity * 2'") == {"A": 6}
