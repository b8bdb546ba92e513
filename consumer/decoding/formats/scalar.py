"""The scalar formats, in which the record's key is the key and its whole value is the delta."""

import numpy as np

from sketch_core.worker_api import excerpt

from ..fields import ExtractedFields, SkipReason
from ..record_batch import RecordBatch

INTEGER_BYTES = {"int64": 8, "int32": 4}


def text_format(batch: RecordBatch) -> ExtractedFields:
    """Pass the values on unchanged, for the decoder to parse as decimal text."""
    return ExtractedFields(batch.keys, batch.values, {})


def counting_format(batch: RecordBatch) -> ExtractedFields:
    """Give every record but a tombstone a delta of 1, for --count."""
    return ExtractedFields(batch.keys, [None if value is None else 1 for value in batch.values], {})


def integer_format(name: str, batch: RecordBatch) -> ExtractedFields:
    """Read each value as an "int64" or "int32". One of the wrong size becomes a SkipReason."""

    def reject(value: bytes) -> SkipReason:
        if not value:
            return SkipReason("empty", "the value is empty")
        return SkipReason("bad_integer", f"the value {_wrong_size(value, name)}; check --format")

    entries = _parse_big_endian(batch.values, INTEGER_BYTES[name], signed=True)
    deltas = [reject(entry) if type(entry) is bytes else entry for entry in entries]
    return ExtractedFields(batch.keys, deltas, {})


def with_integer_keys(batch: RecordBatch, name: str, *, signed: bool) -> RecordBatch:
    """Return the batch with each key read as an "int64" or "int32", for --key-format.

    A key of the wrong size becomes a SkipReason.
    """

    def reject(key: bytes) -> SkipReason:
        return SkipReason("bad_key", f"the key {_wrong_size(key, name)}; check --key-format")

    entries = _parse_big_endian(batch.keys, INTEGER_BYTES[name], signed=signed)
    keys = [reject(entry) if type(entry) is bytes else entry for entry in entries]
    return batch._replace(keys=keys)


def _parse_big_endian(entries: list[object], size: int, *, signed: bool) -> list[object]:
    """Parse integers as Java's serializers write them. An entry of another size stays as it is."""
    right_size = [entry for entry in entries if type(entry) is bytes and len(entry) == size]
    dtype = f">i{size}" if signed else f">u{size}"
    numbers: list[object] = np.frombuffer(b"".join(right_size), dtype).tolist()
    if len(numbers) == len(entries):
        return numbers
    remaining = iter(numbers)
    return [
        next(remaining) if type(entry) is bytes and len(entry) == size else entry
        for entry in entries
    ]


def _wrong_size(entry: bytes, name: str) -> str:
    """Say how the entry's size differs from that of the integer type `name`."""
    return f"{excerpt(entry)} has {len(entry)} bytes, and an {name} has {INTEGER_BYTES[name]}"
