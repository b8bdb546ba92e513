"""The `packed` format: many updates in one record, as two columns in a msgpack map.

The map has "keys", "deltas" and perhaps "scale". Each column is an array, or binary that holds
little-endian 64-bit integers.

Text keys have a compiled reader, `read_text_keys_compiled`, which makes no Python object for a key.
It takes a batch only if every record is as `ksketch.Emitter` writes it: with binary deltas, and
with keys of up to 255 bytes that are binary or ASCII. The Python reader gives the same updates.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from sketch_core.worker_api import INT64_MAX, MAX_SCALE, Int64s, PackedKeys, excerpt, parse_scaled

from ...errors import BadRecordError
from ...settings.model import SketchSettings
from .. import record_batch
from ..fields import FILTERED, ExtractedFields, SkipReason, skip_before_parsing
from ..record_batch import RecordBatch
from ..rounding import divide_rounded, parse_rounded
from .documents import read_msgpack

if record_batch.COMPILED:
    from .. import _native

_FIXMAP = 0x80  # the first byte of a small msgpack map is this plus its number of entries
_EMPTY = np.empty(0, np.int64)

_Column = list[object] | Int64s


class PackedFormat:
    """A format for packed records. One invalid update makes its whole record a bad record."""

    def __init__(self, settings: SketchSettings) -> None:
        self._scale = settings.scale
        self._rounds = settings.round
        self._keys_are_ints = settings.key_type == "int"
        self._keys_are_text = settings.key_type == "text"

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        if self._keys_are_text:
            hashed = read_text_keys_compiled(batch.values, self._scale)
            if hashed is not None:
                record_index = np.arange(len(hashed.counts)).repeat(hashed.counts)
                return ExtractedFields(
                    hashed.key_hashes, hashed.deltas, {}, record_index, raw_keys=hashed.raw_keys
                )
        return self._read_each_record(batch)

    def _read_each_record(self, batch: RecordBatch) -> ExtractedFields:
        """Read the batch in Python, and concatenate the columns of its records."""
        skipped: dict[int, SkipReason] = {}
        records: list[int] = []
        key_columns: list[_Column] = []
        delta_columns: list[Int64s] = []
        for index, value in enumerate(batch.values):
            if skip_reason := skip_before_parsing(value):
                skipped[index] = skip_reason
                continue
            try:
                keys, deltas = self._read_value(value)
            except BadRecordError as error:
                skipped[index] = SkipReason.from_error(error)
                continue
            if len(deltas):
                records.append(index)
                key_columns.append(keys)
                delta_columns.append(deltas)
            else:
                skipped[index] = FILTERED
        counts = [len(deltas) for deltas in delta_columns]
        record_index = np.repeat(np.array(records, np.int64), counts)
        all_keys = self._concatenate_keys(key_columns)
        all_deltas = np.concatenate([_EMPTY, *delta_columns])
        return ExtractedFields(all_keys, all_deltas, skipped, record_index)

    def _concatenate_keys(self, columns: list[_Column]) -> _Column:
        """Join the key columns into an array if they are key hashes already, or else a list."""
        arrays = [column for column in columns if isinstance(column, np.ndarray)]
        if self._keys_are_ints and len(arrays) == len(columns):  # an int key is its own hash
            return np.concatenate([_EMPTY, *arrays])
        keys: list[object] = []
        for column in columns:
            keys += column.tolist() if isinstance(column, np.ndarray) else column
        return keys

    def _read_value(self, value: bytes) -> tuple[_Column, Int64s]:
        """Return one record's keys, and its deltas in the sketch's smallest unit."""
        document = read_msgpack(value)
        if not (isinstance(document, dict) and {"keys", "deltas"} <= document.keys()):
            raise _bad_packed("the value is not a map of 'keys' and 'deltas'")
        keys = _read_column(document, "keys")
        deltas = _read_column(document, "deltas")
        if len(keys) != len(deltas):
            raise _bad_packed(f"the value has {len(keys)} keys and {len(deltas)} deltas")
        scale = document.get("scale", 0)
        if type(scale) is not int or not 0 <= scale <= MAX_SCALE:
            raise _bad_packed(
                f"its scale is {excerpt(scale)}, not a whole number from 0 to {MAX_SCALE}"
            )
        exponent = self._scale - scale
        if isinstance(deltas, list):
            # Parsing can multiply by a power of ten. Any division is left to `_rescale`.
            parse = parse_rounded if self._rounds and exponent >= 0 else parse_scaled
            deltas, errors = parse(deltas, max(exponent, 0))
            if errors:
                index, first_error = next(iter(errors.items()))
                remedy = "; check --scale" if first_error.reason == "too_precise" else ""
                raise BadRecordError(first_error.reason, f"delta {index}: {first_error}{remedy}")
            exponent = min(exponent, 0)
        if self._rounds and exponent < 0:
            return keys, divide_rounded(deltas, 10**-exponent)
        return keys, _rescale(deltas, exponent)


def _read_column(document: dict[str, object], name: str) -> _Column:
    column = document[name]
    if isinstance(column, bytes) and len(column) % 8 == 0:
        return np.frombuffer(column, "<i8").astype(np.int64, copy=False)
    if not isinstance(column, list):
        raise _bad_packed(f"{name!r} is neither an array nor whole 8-byte integers")
    return column


def _rescale(deltas: Int64s, exponent: int) -> Int64s:
    """Multiply the deltas by 10**exponent. Raise BadRecordError unless every result is exact."""
    if exponent == 0:
        return deltas
    factor: int = 10 ** abs(exponent)
    if exponent > 0:
        limit = INT64_MAX // factor
        too_large = np.flatnonzero((deltas > limit) | (deltas < -limit))
        if len(too_large):
            raise BadRecordError("too_large", f"delta {too_large[0]} does not fit in 64 bits")
        return deltas * factor
    inexact = np.flatnonzero(deltas % factor)
    if len(inexact):
        problem = f"delta {inexact[0]} has more decimal places than the sketch"
        raise BadRecordError(
            "too_precise", f"{problem}; raise --scale by {-exponent}, or add --round"
        )
    return deltas // factor


def _bad_packed(problem: str) -> BadRecordError:
    return BadRecordError("bad_packed", f"{problem}; check its producer, and --format")


class _PackedValue(msgspec.Struct):
    """A packed record for the compiled reader, with its keys still encoded."""

    keys: msgspec.Raw
    deltas: memoryview
    scale: int | msgspec.UnsetType = msgspec.UNSET


_parse_packed_value = msgspec.msgpack.Decoder(_PackedValue).decode


class HashedUpdates(NamedTuple):
    """The updates of several packed records, with their text keys already hashed."""

    key_hashes: Int64s
    raw_keys: PackedKeys
    deltas: Int64s
    counts: Int64s  # how many updates each record has


def read_text_keys_compiled(values: list[bytes], scale: int) -> HashedUpdates | None:
    """Read packed values in compiled code. Return None unless all qualify and have this scale."""
    if not record_batch.COMPILED or not values or any(map(skip_before_parsing, values)):
        return None
    try:
        records = list(map(_parse_packed_value, values))
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    for value, record in zip(values, records, strict=True):
        entries = 2 if record.scale is msgspec.UNSET else 3
        if value[0] != _FIXMAP + entries:  # the map has an unknown or repeated entry
            return None
        if (record.scale or 0) != scale or not record.deltas or len(record.deltas) % 8:
            return None
    counts = np.array([len(record.deltas) // 8 for record in records], np.int64)
    encoded_keys = b"".join(record.keys for record in records)
    columns = np.empty((3, counts.sum()), np.int64)
    if not _native.hash_packed_keys(encoded_keys, counts, columns):
        return None
    key_hashes, key_ends, key_lengths = columns
    raw_keys = PackedKeys(encoded_keys, key_ends, key_lengths)
    delta_columns = [np.frombuffer(record.deltas, "<i8") for record in records]
    deltas = np.concatenate(delta_columns, dtype=np.int64)
    return HashedUpdates(key_hashes, raw_keys, deltas, counts)
