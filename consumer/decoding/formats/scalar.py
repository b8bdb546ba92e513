"""Formats in which the record's key is the key, and its whole value is the delta."""

import numpy as np

from sketch_core.worker_api import excerpt

from ..fields import ExtractedFields, SkipReason
from ..record_batch import RecordBatch

INTEGER_BYTES = {"int64": 8, "int32": 4}


def text_format(batch: RecordBatch) -> ExtractedFields:
    return ExtractedFields(batch.keys, batch.values, {})


def counting_format(batch: RecordBatch) -> ExtractedFields:
    return ExtractedFields(batch.keys, [None if value is None else 1 for value in batch.values], {})


def integer_format(name: str, batch: RecordBatch) -> ExtractedFields:
    def refuse(value: bytes) -> SkipReason:
        if not value:
            return SkipReason("empty", "the value is empty")
        return SkipReason("bad_integer", f"the value {_misfit(value, name)}; check --format")

    numbers = _big_endian(batch.values, INTEGER_BYTES[name], signed=True)
    return ExtractedFields(batch.keys, [refuse(n) if type(n) is bytes else n for n in numbers], {})


def with_integer_keys(batch: RecordBatch, name: str, *, signed: bool) -> RecordBatch:
    def refuse(key: bytes) -> SkipReason:
        return SkipReason("bad_key", f"the key {_misfit(key, name)}; check --key-format")

    numbers = _big_endian(batch.keys, INTEGER_BYTES[name], signed=signed)
    return batch._replace(keys=[refuse(n) if type(n) is bytes else n for n in numbers])


def _big_endian(entries: list[object], size: int, *, signed: bool) -> list[object]:
    """As Java's serializers write them. An entry that is not of this size stays as it is."""
    fitting = [entry for entry in entries if type(entry) is bytes and len(entry) == size]
    kind = f">{'i' if signed else 'u'}{size}"
    numbers: list[object] = np.frombuffer(b"".join(fitting), kind).tolist()
    if len(numbers) == len(entries):
        return numbers
    rest = iter(numbers)
    return [next(rest) if type(e) is bytes and len(e) == size else e for e in entries]


def _misfit(entry: bytes, name: str) -> str:
    return f"{excerpt(entry)} has {len(entry)} bytes, and an {name} has {INTEGER_BYTES[name]}"
