"""Collects a small sample of records, and recognises how their values and keys were written.

A conclusion needs most of the sample to agree, so that a stray record does not decide it.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ...errors import BadRecordError, RetriableError
from ...kafka_types import TopicPartition
from ...record import Record
from ..decoder import Decoder
from ..formats.connect import SchemaAndValue, unwrap_envelope
from ..formats.documents import read_json, read_msgpack
from ..record_batch import NO_TIMESTAMP, RecordBatch, RefetchRequiredError, require_refetch
from ..schema_registry.wire_format import HEADER_BYTES, has_header

MAX_SAMPLE_RECORDS = 50
_MAX_SAMPLE_BYTES = 1 << 20
NEARLY_ALL = 0.9
SCHEMA_FORMATS = ("avro", "protobuf")  # only the sketch's own decoder has their schemas

# The tool behind each format of change events.
CHANGE_TOOLS = {"debezium": "Debezium", "maxwell": "Maxwell", "canal": "Canal"}
_DEBEZIUM_OPS = ("c", "r", "u", "d", "t", "m")
_MAXWELL_TYPES = re.compile(r"insert|update|delete|(bootstrap|table|database)-[a-z]+")
# Debezium names the schema of a row after the topic of its table.
_ROW_SCHEMA_NAME = re.compile(r"([\w.-]{1,80}\.[\w-]{1,80}\.[\w-]{1,80})\.Value", re.ASCII)

# By a float's bytes: the powers of ten between which amounts lie. Read as a float, an ordinary
# integer is far smaller, and a negative one is not a number.
_ORDINARY_POWERS = {4: (-6, 12), 8: (-18, 18)}
_POSSIBLE_POWERS = {4: (-18, 20), 8: (-100, 100)}
_SHORT_DIGITS = 6  # about one int32 in thirty, in the ordinary range, is a float32 as short as this
_MANY_FLOATS = 16
_MAX_SCHEMA_IDS = 3


class Sample:
    """A few of a sketch's records, from any partitions. Tombstones and huge values are left out."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self.settings = decoder.settings
        self.batch = RecordBatch.from_lists(TopicPartition("", 0), [], [])
        self.is_full = False
        self.rows: list[SchemaAndValue] = []  # the decoded values, for the SCHEMA_FORMATS only
        self._records: list[Record] = []
        self._has_host_records = False
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._records)

    def add(self, batch: RecordBatch) -> None:
        """Add as many of the batch's records as there is room for."""
        if self.settings.format in SCHEMA_FORMATS and not self.is_full:
            with suppress(RetriableError, RefetchRequiredError):
                rows = self._decoder.read_rows(batch.slice(0, MAX_SAMPLE_RECORDS - len(self)))
                self.rows += [row for row in rows if isinstance(row.value, dict)]
        for index in np.flatnonzero(batch.records["value_length"] >= 0)[:MAX_SAMPLE_RECORDS]:
            if self.is_full:
                break
            record = batch.slice(index, index + 1).record_at(0)
            self._bytes += len(record.value)
            if len(record.value) <= _MAX_SAMPLE_BYTES:
                self._records.append(record)
            self.is_full = len(self) == MAX_SAMPLE_RECORDS or self._bytes >= _MAX_SAMPLE_BYTES
        self._has_host_records |= batch.host_owned
        self.batch = self._as_batch(batch.partition)

    def _as_batch(self, partition: TopicPartition) -> RecordBatch:
        """Return the sampled records as one batch of this partition, at offsets from 0."""
        records = self._records
        batch = RecordBatch.from_lists(
            partition,
            [record.key for record in records],
            [record.value for record in records],
            require_refetch if self._has_host_records else lambda n: tuple(records[n].headers),
        )
        batch.records["timestamp"] = [
            NO_TIMESTAMP if record.timestamp is None else record.timestamp for record in records
        ]
        return batch


def parse_documents(values: Sequence[bytes], format_name: str) -> list[SchemaAndValue]:
    """Return the values that are objects in "json" or "msgpack", or none unless half of them are.

    Each is taken out of any Connect envelope.
    """
    parse = read_json if format_name == "json" else read_msgpack
    documents = []
    for value in values:
        with suppress(BadRecordError):
            document = unwrap_envelope(parse(value))
            if isinstance(document.value, dict) and any(type(n) is str for n in document.value):
                documents.append(document)
    return documents if 2 * len(documents) >= len(values) else []


def change_format(documents: Sequence[SchemaAndValue]) -> str | None:
    """Return the format of change events that at least half of the documents have, if any."""
    formats = Counter(_change_format(document.value) for document in documents)
    return next((name for name in CHANGE_TOOLS if 2 * formats[name] >= len(documents) > 0), None)


def _change_format(event: dict[str, object]) -> str | None:
    if event.get("op") in _DEBEZIUM_OPS:
        has_row = any(isinstance(event.get(image), dict) for image in ("before", "after"))
        if has_row or ("after" in event and isinstance(event.get("source"), dict)):
            return "debezium"
    kind = event.get("type")
    if not (isinstance(kind, str) and "database" in event):
        return None
    if "isDdl" in event or ("table" in event and isinstance(event.get("data"), list)):
        return "canal" if "isDdl" in event or _MAXWELL_TYPES.fullmatch(kind.lower()) else None
    if _MAXWELL_TYPES.fullmatch(kind) and ("-" in kind or isinstance(event.get("data"), dict)):
        return "maxwell"
    return None


def changed_rows(event: SchemaAndValue, format_name: str) -> list[SchemaAndValue]:
    """Return the table's rows in a change event: as they are after it, or were before a delete."""
    if format_name == "debezium":
        rows = [event.field("after" if event.value.get("after") else "before")]
        if isinstance(rows[0].value, str):  # MongoDB's connector writes a document as JSON text
            return parse_documents([rows[0].value.encode(errors="replace")], "json")
    elif isinstance(event.value.get("data"), list):
        rows = list(map(SchemaAndValue, event.value["data"][:MAX_SAMPLE_RECORDS]))
    else:
        rows = [event.field("data")]
    return [row for row in rows if isinstance(row.value, dict) and row.value]


def explain_row_states(documents: Sequence[SchemaAndValue]) -> str | None:
    """Say what to read instead, if the documents are Debezium's events after flattening."""
    flattened = [document for document in documents if _is_flattened(document)]
    if not flattened or 2 * len(flattened) < len(documents):
        return None
    topic = _table_topic(flattened[0]) or "PREFIX.SCHEMA.TABLE"
    return (
        "the records are rows' states, which Debezium's ExtractNewRecordState has made of change "
        "events, and their sum is no total unless rows are only ever inserted. Read a topic of the "
        "whole events instead, with --format debezium: a connector without that transform writes "
        f"one for each table, with a name like {topic}"
    )


def _is_flattened(document: SchemaAndValue) -> bool:
    row = document.value
    is_marked = row.get("__op") in _DEBEZIUM_OPS or row.get("__deleted") in ("true", "false")
    has_metadata = not {"__source_ts_ms", "__table", "__lsn"}.isdisjoint(row)
    return is_marked or has_metadata or _table_topic(document) is not None


def _table_topic(document: SchemaAndValue) -> str | None:
    """Return the topic that the name of a row's Connect schema gives, if Debezium has named it."""
    name = document.schema.get("name") if isinstance(document.schema, dict) else None
    match = _ROW_SCHEMA_NAME.fullmatch(name) if isinstance(name, str) else None
    return match[1] if match else None


def as_text(data: bytes) -> str | None:
    """Return the text that the bytes spell in UTF-8, or None if they seem to be binary."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    return None if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]", text) else text


def binary_size(entries: Sequence[bytes]) -> int | None:
    """Return 4 or 8 if nearly all entries have that size, and they are not nearly all text."""
    for size in 4, 8:
        if sum(len(entry) == size for entry in entries) >= NEARLY_ALL * len(entries) > 0:
            text_count = sum(as_text(entry) is not None for entry in entries)
            return None if text_count >= NEARLY_ALL * len(entries) else size
    return None


def schema_id(entries: Sequence[bytes]) -> int | None:
    """Return the first schema's id, if nearly all entries could have Schema Registry's header.

    A large integer starts with a zero byte too, but its "id" is different from record to record.
    """
    ids = [int.from_bytes(entry[1:HEADER_BYTES]) for entry in entries if has_header(entry)]
    ids = [number for number in ids if number]
    if not ids or len(ids) < NEARLY_ALL * len(entries):
        return None
    return None if binary_size(entries) and len(set(ids)) > _MAX_SCHEMA_IDS else ids[0]


def number_formats(values: Sequence[bytes]) -> list[str]:
    """Return each binary format in which the values are ordinary numbers, the likeliest first."""
    size = binary_size(values)
    if size is None:
        return []
    integer_format = f"int{8 * size}"
    float_format = f"float{8 * size}"
    # Zero, negative zero, infinity and Java's NaN say nothing about which it is.
    silent = np.array([0.0, -0.0, math.inf, -math.inf, math.nan], f">f{size}")
    telling = {value for value in values if len(value) == size}
    telling -= {number.tobytes() for number in np.split(silent, len(silent))}
    if not telling:
        return [integer_format, float_format]
    numbers = np.frombuffer(b"".join(telling), f">f{size}")
    floats = [number for number in numbers if _is_within(number, _ORDINARY_POWERS[size])]
    if len(floats) < NEARLY_ALL * len(numbers):
        may_be_floats = all(_is_within(number, _POSSIBLE_POWERS[size]) for number in numbers)
        return [integer_format, float_format] if may_be_floats else [integer_format]
    # As an int64, an ordinary double is too large to count. As an int32, a float is about 10**9.
    digits = [count_digits(Decimal(np.format_float_scientific(number))) for number in floats]
    short_count = sum(count <= _SHORT_DIGITS for count in digits)
    if size == 8 or len(floats) >= _MANY_FLOATS or short_count >= max(2, len(floats) / 2):
        return [float_format]
    return [float_format, integer_format]


def _is_within(number: float, powers: tuple[int, int]) -> bool:
    lowest, highest = powers
    return math.isfinite(number) and lowest <= math.log10(abs(number)) <= highest


def count_digits(number: Decimal) -> int:
    """Return how many significant digits the number has."""
    return len("".join(map(str, number.as_tuple().digits)).strip("0"))


def are_little_endian(values: Sequence[bytes]) -> bool:
    """Return whether binary integers are all small backwards, and some are very large as sent."""
    backwards = [abs(int.from_bytes(value, "little", signed=True)) for value in values]
    as_sent = [abs(int.from_bytes(value, "big", signed=True)) for value in values]
    if max(backwards) >= 2**20 or max(as_sent) < 2**24:
        return False
    # Sizes in bytes end in zero bytes too, if they are powers of two or whole mebibytes.
    are_powers = len(set(as_sent)) > 1 and all(size.bit_count() <= 1 for size in as_sent)
    are_mebibytes = math.gcd(*as_sent) in (2**20, 2**21, 2**22, 2**23)
    return not (are_powers or are_mebibytes)


class IntegerKeys(NamedTuple):
    """Record keys that are binary, and have the size of an integer."""

    key_format: str
    is_certain: bool  # False if they could as well be addresses, hashes, or Avro


def integer_keys(record_keys: Sequence[object]) -> IntegerKeys | None:
    """Recognise keys that Java's LongSerializer or IntegerSerializer may have written."""
    keys = [key for key in record_keys if isinstance(key, bytes)]
    size = binary_size(keys)
    if size is None:
        return None
    keys = [key for key in keys if len(key) == size]
    are_small = all(key.startswith((b"\0\0", b"\xff\xff")) for key in keys)
    # One or two keys could share their first byte by chance, and addresses often do.
    first_bytes = {key[0] for key in keys}
    are_close = len(set(keys)) > 2 and (
        first_bytes <= {0, 0xFF} or (size, len(first_bytes)) == (8, 1)
    )
    may_be_avro = schema_id(keys) is not None and all(map(_ends_in_avro, keys))
    return IntegerKeys(f"int{8 * size}", (are_small or are_close) and not may_be_avro)


def _ends_in_avro(key: bytes) -> bool:
    """Return whether the three bytes after a registry's header are one Avro number or string."""
    first, second, third = key[HEADER_BYTES:]
    return first == 4 or min(first, second) >= 0x80 > third
