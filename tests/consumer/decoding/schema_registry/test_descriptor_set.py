"""Plain Protobuf values, read by a message type from a descriptor set."""

import random
import subprocess
import sys
from collections import Counter
from decimal import Decimal

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from ksketch.decoding.schema_registry import descriptor_set
from ksketch.decoding.schema_registry.descriptor_set import DescriptorSetDeserializer
from ksketch.errors import BadRecordError, SettingsError
from tests.support.mutations import mutated
from tests.support.protos import Protos, message, proto_file
from tests.support.schema_registry import header

from .helpers import entry, rejection, varint

LINE = proto_file("line.proto", message("Line", "int32 n"), package="parts")
MOVE_MESSAGE = message(
    "Move",
    "string sku",
    ".parts.Line line",
    ".google.type.Money price",
    "repeated CountsEntry counts",
    "Move next",
    more=entry("CountsEntry", "string", "int32"),
)
IMPORTS = ["line.proto", "google/type/money.proto"]
MOVE = proto_file("move.proto", MOVE_MESSAGE, imports=IMPORTS)
SEVERAL = proto_file(
    "several.proto",
    message("Line", "int32 own"),
    message("Order", more=f"nested_type {message('Item', 'int32 item')}"),
)


@pytest.fixture
def load(tmp_path):
    def load(*files, name=None):
        path = tmp_path / "set.binpb"
        path.write_bytes(FileDescriptorSet(file=files).SerializeToString())
        return DescriptorSetDeserializer(path, name).read

    return load


def test_the_documents_are_those_of_the_registry(registry, read, load):
    protos = Protos().add("line.proto", message("Line", "int32 n"), package="parts")
    move = protos.add("move.proto", MOVE_MESSAGE, imports=IMPORTS)["shop.Move"]
    full = move(sku="a", line={"n": 2}, price={"units": 1, "nanos": 5 * 10**8}, counts={"b": 3})
    read_plain = load(LINE, MOVE)
    for each in full, move():
        assert read_plain(each.SerializeToString()) == read(registry.protobuf(move)(each))
    assert read_plain(full.SerializeToString())["price"] == Decimal("1.5")


def test_the_limits_are_those_of_the_registry(load):
    read, body = load(LINE, MOVE), b""
    for _ in range(64):
        body = b"\x2a" + varint(len(body)) + body
    assert rejection(read, body).startswith("too_deep")
    assert "limit of 100,000" in rejection(read, b"\x22\0" * 100_000)


@pytest.mark.parametrize(
    ("name", "field"),
    [("parts.Line", "n"), (".shop.Line", "own"), ("shop.Order.Item", "item"), ("Item", "item")],
)
def test_a_message_of_any_file_can_be_named(load, name, field):
    assert load(LINE, SEVERAL, name=name)(b"\x08\x05") == {field: 5}


def test_a_public_import_and_fields_with_one_json_name_are_read(load):
    twins = proto_file("twins.proto", message("Twins", "int32 foo_bar", "int32 fooBar"))
    wrapper = proto_file("wrapper.proto", imports=["twins.proto"], public_dependency=[0])
    assert load(twins, wrapper)(b"\x08\x01\x10\x02") == {"foo_bar": 1, "fooBar": 2}


ALL_NAMES = "it has 'shop.Line', 'shop.Order', 'shop.Order.Item', 'parts.Line'"
MANY = proto_file("many.proto", *(message(f"M{number}") for number in range(25)))


@pytest.mark.parametrize(
    ("files", "name", "words"),
    [
        ([LINE, SEVERAL], None, f"needs --message NAME.*{ALL_NAMES}$"),
        ([LINE, SEVERAL], "shop.Sale", f"'shop.Sale' is not in the descriptor set; {ALL_NAMES}$"),
        ([LINE, SEVERAL], "Line", "give one of 'shop.Line', 'parts.Line'$"),
        ([LINE, MOVE], "CountsEntry", "it has 'shop.Move', 'parts.Line'$"),
        ([MANY], None, "'shop.M19' and 5 more$"),
        ([MOVE], "shop.Move", "lacks the imported file 'line.proto'.*--include_imports"),
        ([proto_file("a", message("A", "Missing b"))], None, "protobuf rejects it"),
        ([proto_file("a", message("A"), imports=["a"])], None, "protobuf rejects it"),
        ([proto_file("a")], None, "defines no message"),
        ([], None, "is not a descriptor set"),
    ],
)
def test_a_wrong_set_or_name_is_refused_with_the_remedy(load, files, name, words):
    with pytest.raises(SettingsError, match=words):
        load(*files, name=name)


def test_a_file_that_is_no_descriptor_set_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(descriptor_set, "MAX_FILE_BYTES", 100)
    (tmp_path / "move.proto").write_text('syntax = "proto3";')
    (tmp_path / "move.json").write_text('{"file": []}')
    (tmp_path / "large").write_bytes(bytes(101))
    for name, words in [
        ("missing", "No such file"),
        ("", "Is a directory"),
        ("move.proto", "source, which must be compiled; write it with protoc"),
        ("move.json", "not a descriptor set"),
        ("large", "over the limit"),
    ]:
        with pytest.raises(SettingsError, match=f"--descriptor-set .*{name}.*{words}"):
            DescriptorSetDeserializer(tmp_path / name, None)


def test_any_damaged_set_is_loaded_or_refused(tmp_path):
    good, rng = FileDescriptorSet(file=[LINE, MOVE]).SerializeToString(), random.Random(1)
    path, outcomes = tmp_path / "set.binpb", Counter()
    for _ in range(600):
        path.write_bytes(mutated(good, rng))
        try:
            DescriptorSetDeserializer(path, rng.choice([None, "Move"])).read(b"\x0a\x01a")
            outcomes["read"] += 1
        except (SettingsError, BadRecordError) as error:
            outcomes["refused" if str(error).isprintable() else str(error)] += 1
    assert outcomes.keys() == {"read", "refused"}


def test_a_missing_extra_is_named():
    program = (
        "import sys, pathlib; sys.modules['google'] = None\n"
        f"from {descriptor_set.__name__} import DescriptorSetDeserializer\n"
        "DescriptorSetDeserializer(pathlib.Path('set.binpb'), None)"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert ended.stderr.strip().endswith(b"pip install 'ksketch[protobuf]'")


@pytest.mark.parametrize(
    ("value", "start", "words"),
    [
        (header(1) + b"\0\x08\x05", "bad_header", "give --schema-registry URL"),
        (b"\0" + (7).to_bytes(8) + b"\x08\x05", "bad_header", "Apicurio"),
        (b"\x03\x00" + bytes(16) + b"\x08\x05", "bad_header", "AWS Glue"),
        (b'{"n": 5}', "bad_protobuf", "check --format"),
        (b"\x08", "bad_protobuf", "ends before"),
        (b"\x0a\x01a", "bad_protobuf", "its field 1 does not have the type of n"),
    ],
)
def test_a_value_of_another_kind_is_rejected(load, value, start, words):
    found = rejection(load(LINE), value)
    assert found.startswith(start)
    assert words in found


def test_fields_and_enum_values_from_a_newer_schema_are_ignored(load):
    way = "enum_type { name: 'Way' value { name: 'IN' number: 0 } }"
    old = proto_file("old", message("Move", "int32 n", "Way way", more=way), syntax="proto2")
    assert load(old)(b"\x08\x05\x10\x09\x1a\x01a") == {"n": 5, "way": None}
