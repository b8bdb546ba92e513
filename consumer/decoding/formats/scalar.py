"""The scalar formats, in which the record's key is the key and its whole value is the delta."""

import numpy as np

from sketch_core.worker_api import excerpt

from ...expressions.operators import text_if_utf8
from ...expressions.syntax import RECORD, Field
from ..fields import TOMBSTONE, ExtractedFields, SkipReason
from ..record_batch import RecordBatch
from ..table import Table, column_of
from .connect import SchemaAndValue

INTEGER_BYTES = {"int64": 8, "int32": 4}
FLOAT_BYTES = {"float64": 8, "float32": 4}
_SIZES = INTEGER_BYTES | FLOAT_BYTES


def scalar_format(name: str, batch: RecordBatch) -> ExtractedFields:
    """Pair each record's key with its value. Text is passed on for the decoder to parse."""
    return ExtractedFields(batch.keys, _read_values(name, batch.values), {})


def counting_format(batch: RecordBatch) -> ExtractedFields:
    """Give every record but a tombstone a delta of 1, for --count."""
    return ExtractedFields(batch.keys, [None if value is None else 1 for value in batch.values], {})


def read_scalars(name: str | None, batch: RecordBatch) -> Table:
    """Make a table for expressions, in which `record` is the value. With no name, none is read."""
    values = _read_values(name, batch.values) if name else batch.values
    skipped = {
        index: TOMBSTONE if value is None else value
        for index, value in enumerate(values)
        if value is None or isinstance(value, SkipReason)
    }
    records = [index for index in range(len(values)) if index not in skipped]
    columns = {}
    if name:
        columns[Field(RECORD)] = column_of([text_if_utf8(values[index]) for index in records])
    return Table(columns, records, skipped, row_at=lambda row: SchemaAndValue(values[records[row]]))


def _read_values(name: str, values: list[object]) -> list[object]:
    """Read each value as the format `name`. One of the wrong size becomes a SkipReason."""

    def reject(value: bytes) -> SkipReason:
        if not value:
            return SkipReason("empty", "the value is empty")
        message = f"the value {_wrong_size(value, name)}; check --format"
        if name in FLOAT_BYTES:
            return SkipReason("bad_float", message)
        return SkipReason("bad_integer", message)

    if name == "text":
        return values
    entries = _parse_big_endian(values, _SIZES[name], "f" if name in FLOAT_BYTES else "i")
    return [reject(entry) if type(entry) is bytes else entry for entry in entries]


def with_integer_keys(batch: RecordBatch, name: str, *, signed: bool) -> RecordBatch:
    """Return the batch with each key read as an "int64" or "int32", for --key-format.

    A key of the wrong size becomes a SkipReason.
    """

    def reject(key: bytes) -> SkipReason:
        return SkipReason("bad_key", f"the key {_wrong_size(key, name)}; check --key-format")

    entries = _parse_big_endian(batch.keys, INTEGER_BYTES[name], "i" if signed else "u")
    keys = [reject(entry) if type(entry) is bytes else entry for entry in entries]
    return batch.with_keys(keys)


def _parse_big_endian(entries: list[object], size: int, kind: str) -> list[object]:
    """Parse numbers as Java's serializers write them. An entry of another size stays as it is.

    `kind` is numpy's: "i", "u" or "f". A float becomes the text of its shortest decimal.
    """
    right_size = [entry for entry in entries if type(entry) is bytes and len(entry) == size]
    array = np.frombuffer(b"".join(right_size), f">{kind}{size}")
    numbers: list[object]
    if kind != "f":
        numbers = array.tolist()
    elif size == FLOAT_BYTES["float64"]:
        numbers = list(map(repr, array.tolist()))
    else:
        numbers = list(map(np.format_float_scientific, array))
    if len(numbers) == len(entries):
        return numbers
    remaining = iter(numbers)
    return [
        next(remaining) if type(entry) is bytes and len(entry) == size else entry
        for entry in entries
    ]


def _wrong_size(entry: bytes, name: str) -> str:
    """Say how the entry's size differs from that of the type `name`."""
    article = "a" if name in FLOAT_BYTES else "an"
    return f"{excerpt(entry)} has {len(entry)} bytes, and {article} {name} has {_SIZES[name]}"
