"""The `packed` format: many updates in one record, as two columns in a msgpack map.

The short way for `packed` records of text keys: no Python object is made for a key.

It takes a run only if every record is as `ksketch.Emitter` writes them, with binary deltas, and
keys of up to 255 bytes that are binary or ASCII. packed.py reads those to the same updates.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from sketch_core.worker_api import INT64_MAX, MAX_SCALE, Int64s, PackedKeys, excerpt, parse_scaled

from ...errors import BadRecordError
from ...settings.model import SketchSettings
from .. import record_batch
from ..fields import FILTERED, ExtractedFields, SkipReason, fault_of
from ..record_batch import RecordBatch
from .documents import read_msgpack

if record_batch.COMPILED:
    from .. import _native

_EMPTY_MAP = 0x80  # msgpack's first byte, to which the count of entries is added


class _Value(msgspec.Struct):
    keys: msgspec.Raw
    deltas: memoryview
    scale: int | msgspec.UnsetType = msgspec.UNSET


_decode = msgspec.msgpack.Decoder(_Value).decode


class HashedPackets(NamedTuple):
    key_hashes: Int64s
    raw_keys: PackedKeys
    deltas: Int64s
    counts: Int64s  # of each record's updates


def read_texts(values: list[bytes], scale: int) -> HashedPackets | None:
    """None unless all are plain, and have this scale."""
    if not record_batch.READS_IN_PLACE or not values or any(map(fault_of, values)):
        return None
    try:
        found = list(map(_decode, values))
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    for value, each in zip(values, found, strict=True):
        entries = 2 if each.scale is msgspec.UNSET else 3  # so none is unknown or repeated
        whole = each.deltas and len(each.deltas) % 8 == 0
        if value[0] != _EMPTY_MAP + entries or (each.scale or 0) != scale or not whole:
            return None
    counts = np.array([len(each.deltas) // 8 for each in found], np.int64)
    data = b"".join(each.keys for each in found)
    key_hashes, ends, lengths = columns = np.empty((3, counts.sum()), np.int64)
    if not _native.hash_arrays(data, counts, columns):
        return None
    parts = [np.frombuffer(each.deltas, "<i8") for each in found]
    return HashedPackets(
        key_hashes, PackedKeys(data, ends, lengths), np.concatenate(parts, dtype=np.int64), counts
    )


_Column = list[object] | Int64s
_NOTHING = np.empty(0, np.int64)


class PackedFormat:
    def __init__(self, settings: SketchSettings) -> None:
        self._scale = settings.scale
        self._keys_are_codes = settings.key_type == "int"
        self._keys_are_text = settings.key_type == "text"

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        if self._keys_are_text and (plain := read_texts(batch.values, self._scale)):
            owners = np.arange(len(plain.counts)).repeat(plain.counts)
            return ExtractedFields(
                plain.key_hashes, plain.deltas, {}, owners, raw_keys=plain.raw_keys
            )
        outcomes: dict[int, SkipReason] = {}
        found: dict[int, tuple[_Column, Int64s]] = {}
        for index, value in enumerate(batch.values):
            try:
                if fault := fault_of(value):
                    outcomes[index] = fault
                elif len((columns := self._read(value))[1]):
                    found[index] = columns
                else:
                    outcomes[index] = FILTERED
            except BadRecordError as error:
                outcomes[index] = SkipReason(error.reason, str(error))
        deltas = [each for _, each in found.values()]
        owners = np.repeat(np.array(list(found), np.int64), [len(each) for each in deltas])
        keys = self._joined([each for each, _ in found.values()])
        return ExtractedFields(keys, np.concatenate([_NOTHING, *deltas]), outcomes, owners)

    def _joined(self, columns: list[_Column]) -> _Column:
        arrays = [column for column in columns if isinstance(column, np.ndarray)]
        if self._keys_are_codes and len(arrays) == len(columns):
            return np.concatenate([_NOTHING, *arrays])
        keys: list[object] = []
        for column in columns:
            keys += column.tolist() if isinstance(column, np.ndarray) else column
        return keys

    def _read(self, value: bytes) -> tuple[_Column, Int64s]:
        document = read_msgpack(value)
        if not (isinstance(document, dict) and {"keys", "deltas"} <= document.keys()):
            raise _bad("the value is not a map of 'keys' and 'deltas'")
        keys, deltas = _column(document, "keys"), _column(document, "deltas")
        if len(keys) != len(deltas):
            raise _bad(f"the value has {len(keys)} keys and {len(deltas)} deltas")
        scale = document.get("scale", 0)
        if type(scale) is not int or not 0 <= scale <= MAX_SCALE:
            raise _bad(f"its scale is {excerpt(scale)}, not a whole number from 0 to {MAX_SCALE}")
        shift = self._scale - scale
        if isinstance(deltas, list):
            deltas, errors = parse_scaled(deltas, max(shift, 0))
            for index, error in errors.items():
                remedy = "; check --scale" * (error.reason == "too_precise")
                raise BadRecordError(error.reason, f"delta {index}: {error}{remedy}")
            shift = min(shift, 0)
        return keys, _shifted(deltas, shift)


def _column(document: dict[str, object], name: str) -> _Column:
    column = document[name]
    if isinstance(column, bytes) and len(column) % 8 == 0:
        return np.frombuffer(column, "<i8").astype(np.int64, copy=False)
    if not isinstance(column, list):
        raise _bad(f"{name!r} is neither an array nor whole 8-byte integers")
    return column


def _shifted(deltas: Int64s, places: int) -> Int64s:
    """Times 10**places, exactly."""
    if places == 0:
        return deltas
    factor: int = 10 ** abs(places)
    if places > 0:
        limit = INT64_MAX // factor
        for index in np.flatnonzero((deltas > limit) | (deltas < -limit)):
            raise BadRecordError("too_large", f"delta {index} does not fit in 64 bits")
        return deltas * factor
    for index in np.flatnonzero(deltas % factor):
        raise BadRecordError(
            "too_precise",
            f"delta {index} has more decimal places than the sketch; raise --scale by {-places}",
        )
    return deltas // factor


def _bad(problem: str) -> BadRecordError:
    return BadRecordError("bad_packed", f"{problem}; check its producer, and --format")
