"""Finds the id of a record's schema, in front of the data or in a record header.

Confluent's serializers write an id in one of two ways:

- As a prefix of the key or value: a zero byte, and the id in four bytes.
- In the record header `__key_schema_id` or `__value_schema_id`: the same five bytes, or a byte 1
  and a GUID in sixteen. The key or value then holds only the data.

For Protobuf, message indexes follow the id in either place. They give the path to the message's
type in its file, as a count and then that many indexes, all encoded as Avro encodes integers. A
count of 0 stands for the file's first type.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias
from uuid import UUID

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from .avro import Cursor, read_long
from .wire_format import (
    APICURIO_REMEDY,
    HEADER_BYTES,
    MAX_DEPTH,
    MalformedError,
    describe_framing,
    has_header,
)

Headers: TypeAlias = Sequence[tuple[str, bytes | None]]
SchemaId: TypeAlias = int | UUID

_GUID_MAGIC = b"\x01"
_GUID_HEADER_BYTES = 17
_APICURIO_ID_TYPES = "globalId", "contentId"


def id_in_prefix(data: bytes, part: str) -> int:
    """Return the id that the data starts with, or raise BadRecordError.

    `part` is "key" or "value", here and in the other functions.
    """
    if not data:
        raise BadRecordError("empty", f"the {part} is empty")
    if _starts_with_id(data):
        return int.from_bytes(data[1:HEADER_BYTES])
    problem = f"the {part} {excerpt(data)} does not begin with a zero byte and a schema's id"
    raise BadRecordError("bad_header", f"{problem}; {_advice_for_missing_id(data, part)}")


def find_id_header(headers: Headers, data: bytes, part: str) -> bytes | None:
    """Return the content of Confluent's record header, or None if the record has none.

    If the header is repeated, the last one counts, as in Java's deserializer. Raise BadRecordError
    if only Apicurio's header gives the id, because the data might then look as if it had a prefix.
    """
    contents = dict(headers)
    content = contents.get(f"__{part}_schema_id")
    if content is not None:
        return content
    for id_type in _APICURIO_ID_TYPES:
        name = f"apicurio.{part}.{id_type}"
        apicurio_id = contents.get(name)
        if apicurio_id and not (has_header(data) and data[1:HEADER_BYTES] == apicurio_id[-4:]):
            problem = f"the schema's id is in Apicurio's record header {name}"
            raise BadRecordError("bad_header", f"{problem}: {APICURIO_REMEDY}")
    return None


def split_id_header(content: bytes, part: str) -> tuple[SchemaId, bytes]:
    """Return the id or GUID in a record header, and the bytes after it."""
    if _starts_with_id(content):
        return int.from_bytes(content[1:HEADER_BYTES]), content[HEADER_BYTES:]
    if content.startswith(_GUID_MAGIC) and len(content) >= _GUID_HEADER_BYTES:
        return UUID(bytes=content[1:_GUID_HEADER_BYTES]), content[_GUID_HEADER_BYTES:]
    raise BadRecordError(
        "bad_header",
        f"the record header __{part}_schema_id holds {excerpt(content)}, which is neither a "
        "schema's id nor its GUID; have the producer use Confluent's serializer",
    )


def read_message_indexes(data: bytes, start: int) -> tuple[tuple[int, ...], int]:
    """Return the message indexes at `start`, and the position after them."""
    if data[start : start + 1] == b"\0":
        return (0,), start + 1
    cursor = Cursor(data, start)
    with suppress(IndexError):
        count = read_long(cursor)
        if 0 < count <= MAX_DEPTH:
            indexes = tuple(read_long(cursor) for _ in range(count))
            return indexes, cursor.position
    raise MalformedError("no message indexes follow the schema's id")


def check_after_id(after_id: bytes, schema_type: str) -> None:
    """Raise MalformedError unless a record header ends where the schema's type says it does."""
    expected_bytes = 0
    if schema_type == "PROTOBUF":
        _, expected_bytes = read_message_indexes(after_id, 0)
    if len(after_id) != expected_bytes:
        raise MalformedError("the record header with the schema's id has extra bytes at its end")


def _starts_with_id(data: bytes) -> bool:
    # An id is a Java int and is never negative. For a larger id the registry returns a plain 404,
    # without the code for an unknown schema, and the record would wait for ever.
    return has_header(data) and data[1] < 128


def _advice_for_missing_id(data: bytes, part: str) -> str:
    """Say what data with no schema id looks like, and what to do about it."""
    if framing := describe_framing(data):
        return framing
    start = data[:64].removeprefix(b"\xef\xbb\xbf").strip()
    if start.startswith((b"{", b"[")):
        return "it looks like JSON" + (": use --format json" if part == "value" else "")
    if start.isascii() and start.decode().isprintable():
        return "it looks like text" + (": use --format text" if part == "value" else "")
    if data.startswith(b"Obj\x01"):
        description = "it looks like an Avro container file"
    elif data.startswith(b"\xc3\x01"):
        description = "it looks like Avro's single-object encoding"
    else:
        description = f"it is binary, and there is no record header __{part}_schema_id"
    remedy = "have the producer use Confluent's serializer"
    if part == "value":
        remedy += ", or read plain Protobuf with --descriptor-set"
    return f"{description}: {remedy}"
