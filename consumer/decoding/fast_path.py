"""The fast path: one compiled pass from a batch's buffer to its updates.

It serves the scalar formats, and JSON whose key and delta are plain fields. msgspec parses a JSON
value into a struct that has only those fields.

The pass stops at the first record that needs care: one with no key, a long key, a large delta, or
anything that the parsers decline. The general path (decoder.py) reads that record. For a record
that both can read, the two paths give the same update.
"""

from collections.abc import Callable
from typing import NamedTuple, get_args

import numpy as np

from sketch_core.worker_api import (
    END_OF_TIME,
    INT64_MAX,
    INT64_MIN,
    MAX_RAW_KEY_BYTES,
    KeyType,
    PackedKeys,
    RawKeys,
)

from ..json_text import MAX_NESTING
from ..settings.model import SketchSettings
from ..settings.update_rules import RECORD_KEY_FIELD
from . import record_batch
from .columns import SlotPath
from .fields import MAX_VALUE_BYTES, DecodedBatch
from .formats.json_format import JsonReader
from .formats.scalar import INTEGER_BYTES
from .record_batch import RecordBatch

if record_batch.COMPILED:
    from . import _native

# Together these keep the sum of one pass's deltas within the decoder's limit for a single delta.
_MAX_RECORDS = 2**16
_MAX_DELTA = 2**40
_MAX_JSON_RECORDS = 2**13  # parsing holds the GIL, and so many records take a few milliseconds
_RAW_KEY_BUFFER_BYTES = 2**21

# The formats of a key or a value. Any other is the size of a big-endian integer in bytes.
_COUNT = -1
_TEXT = 0


class _Config(NamedTuple):
    """A sketch's settings, in the order and encoding in which native/fast_path.c reads them."""

    key_type: int  # an index into KeyType
    key_format: int
    value_format: int
    scale: int
    min_key: int
    max_key: int
    max_delta: int
    end_of_time: int  # 0 if times are not needed
    max_key_bytes: int


class _JsonConfig(NamedTuple):
    """How to find the key and the delta in a JSON value. `parse` is None for a scalar format."""

    parse: Callable[[bytes], object] | None = None
    key_path: SlotPath | None = None  # None for the record's own key
    delta_path: SlotPath | None = None  # None under --count
    max_value_bytes: int = MAX_VALUE_BYTES
    max_nesting: int = MAX_NESTING


class FastPath:
    """One sketch's compiled pass. `for_sketch` makes it."""

    def __init__(self, settings: SketchSettings, json_config: _JsonConfig) -> None:
        min_key, max_key = settings.range or (INT64_MIN, INT64_MAX)
        self._config = _Config(
            key_type=get_args(KeyType).index(settings.key_type),
            key_format=INTEGER_BYTES.get(settings.key_format, _TEXT),
            value_format=_COUNT if settings.count else INTEGER_BYTES.get(settings.format, _TEXT),
            scale=settings.scale,
            min_key=min_key,
            max_key=max_key,
            max_delta=_MAX_DELTA,
            end_of_time=0 if settings.window is None else END_OF_TIME,
            max_key_bytes=MAX_RAW_KEY_BYTES,
        )
        self._json_config = json_config
        self._keys_are_text = settings.key_type == "text"
        self._raw_key_buffer = np.empty(_RAW_KEY_BUFFER_BYTES, np.uint8)

    @staticmethod
    def for_sketch(settings: SketchSettings) -> "FastPath | None":
        """Return the sketch's fast path, or None if every record must take the general path."""
        if not record_batch.COMPILED or settings.key_type == "ip":
            return None
        if settings.key_format != "text" and (settings.key_type != "int" or settings.has_fields):
            return None
        if settings.format == "json":
            json_config = _json_config(settings)
            return json_config and FastPath(settings, json_config)
        is_served = settings.format in ("text", *INTEGER_BYTES) and not settings.has_expressions
        return FastPath(settings, _JsonConfig()) if is_served else None

    def decode(self, batch: RecordBatch) -> tuple[int, DecodedBatch]:
        """Decode as many of the batch's first records as the pass can, and also return how many."""
        records = batch.records[: _MAX_JSON_RECORDS if self._json_config.parse else _MAX_RECORDS]
        has_times = self._config.end_of_time != 0
        columns = np.empty((4, len(records)), np.int64)
        times = np.empty(len(records) if has_times else 0, np.int64)
        taken, updates, raw_key_bytes, positive, negative = _native.decode_updates(
            batch.data,
            records,
            self._config,
            self._json_config,
            columns,
            times,
            self._raw_key_buffer,
        )
        if updates < len(records):  # a shard may keep these arrays, so leave no unused part
            columns = columns[:, :updates].copy()
            times = times[:updates].copy()
        key_hashes, deltas, key_ends, key_lengths = columns
        raw_keys: RawKeys = []
        if self._keys_are_text:
            data = self._raw_key_buffer[:raw_key_bytes].tobytes()
            raw_keys = PackedKeys(data, key_ends, key_lengths)
        return taken, DecodedBatch(
            key_hashes=key_hashes,
            deltas=deltas,
            raw_keys=raw_keys,
            sums=(positive, negative),
            tombstones=taken - updates,
            filtered=0,
            bad_records={},
            times=times if has_times else None,
        )


def _json_config(settings: SketchSettings) -> _JsonConfig | None:
    """Return how to read the sketch's JSON, or None if its rules do more than name two fields."""
    rules = settings.rules
    if rules.evaluates or rules.where or rules.minus or rules.time or len(rules.keys) > 1:
        return None
    if not rules.value_fields:
        return None
    reader = JsonReader(rules)
    key = rules.keys[0].node
    key_path = reader.slot_path(key)
    if key_path is None and key != RECORD_KEY_FIELD:
        return None
    delta_path = reader.slot_path(rules.deltas[0].node) if rules.deltas else None
    if delta_path is None and rules.deltas:
        return None
    return _JsonConfig(reader.parse_struct, key_path, delta_path)
