"""Protobuf classes with no compiler: a file is written as its descriptor, in the text format."""

from confluent_kafka.schema_registry.confluent.type import decimal_pb2 as confluent_decimal
from google.protobuf import text_format, timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from google.type import decimal_pb2, money_pb2


def fields(*declarations):
    """Each is like "int64 quantity", "repeated .shop.Line lines" or "string note oneof 0"."""
    written = []
    for number, declaration in enumerate(declarations, 1):
        label = "LABEL_REPEATED" if declaration.startswith("repeated ") else "LABEL_OPTIONAL"
        kind, name, *oneof = declaration.removeprefix("repeated ").split()
        scalar = f"TYPE_{kind.upper()}"
        typed = (
            f"type: {scalar}" if hasattr(FieldDescriptorProto, scalar) else f"type_name: '{kind}'"
        )
        more = f"oneof_index: {oneof[1]}" if oneof else ""
        written.append(f"field {{ name: '{name}' number: {number} label: {label} {typed} {more} }}")
    return " ".join(written)


def message(name, *declarations, more=""):
    """The inside of a `message_type` or a `nested_type`."""
    return f"{{ name: '{name}' {fields(*declarations)} {more} }}"


def proto_file(name, *messages, package="shop", imports=(), syntax="proto3", **more):
    """A file's descriptor, which no pool has checked."""
    text = " ".join(f"message_type {each}" for each in messages)
    file = FileDescriptorProto(
        name=name, package=package, dependency=imports, syntax=syntax, **more
    )
    return text_format.Merge(text, file)


class Protos:
    def __init__(self):
        self._pool = DescriptorPool()
        for module in confluent_decimal, timestamp_pb2, wrappers_pb2, decimal_pb2, money_pb2:
            self._pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)

    def add(self, name, *messages, **options):
        self._pool.AddSerializedFile(proto_file(name, *messages, **options).SerializeToString())
        return self

    def __getitem__(self, full_name):
        return GetMessageClass(self._pool.FindMessageTypeByName(full_name))
