"""The fast path for scalar formats: one compiled pass from messages to a buffer of updates.

The pass stops at the first record that needs care: one with a null, a long key, a large delta, or
anything that the kernel's parsers decline. It also stops where the partition changes. The general
path (decoder.py) reads the rest of the messages. For a record that both can read, the two paths
give the same update.
"""

from typing import NamedTuple, get_args

import numpy as np
from confluent_kafka import Message

from sketch_core.worker_api import (
    END_OF_TIME,
    INT64_MAX,
    INT64_MIN,
    MAX_BUFFERED_UPDATES,
    MAX_RAW_KEY_BYTES,
    KeyType,
    PackedKeys,
    sum_by_sign,
)

from ..settings.model import SketchSettings
from . import record_batch
from .decoder import DecodedBatch
from .formats.scalar import INTEGER_BYTES

if record_batch.COMPILED:
    from . import _native

# Above the engine's flush threshold, so that the buffer is drained before it cuts a batch short.
_MAX_RECORDS = MAX_BUFFERED_UPDATES + 2**11
_RAW_KEY_BUFFER_BYTES = 2**20
_MAX_DELTA = 2**40
MAX_FAST_PATH_VOLUME = _MAX_RECORDS * _MAX_DELTA  # the most headroom that a full buffer needs

# Values of `FastPathConfig.value_format`. Any other is the size of a big-endian integer in bytes.
_COUNT = -1
_DECIMAL = 0


class FastPathConfig(NamedTuple):
    """A sketch's settings, in the order and encoding in which native/fast_path.c reads them."""

    key_type: int  # an index into KeyType
    value_format: int
    scale: int
    min_key: int
    max_key: int
    max_delta: int
    end_of_time: int  # 0 if times are not needed
    max_key_bytes: int


def fast_path_config(settings: SketchSettings) -> FastPathConfig | None:
    """Return the fast path's settings, or None if every record must take the general path."""
    if not record_batch.READS_IN_PLACE or settings.format not in ("text", *INTEGER_BYTES):
        return None
    if settings.key_format != "text" or settings.key_type == "ip" or settings.has_expressions:
        return None
    min_key, max_key = settings.range or (INT64_MIN, INT64_MAX)
    return FastPathConfig(
        key_type=get_args(KeyType).index(settings.key_type),
        value_format=_COUNT if settings.count else INTEGER_BYTES.get(settings.format, _DECIMAL),
        scale=settings.scale,
        min_key=min_key,
        max_key=max_key,
        max_delta=_MAX_DELTA,
        end_of_time=0 if settings.window is None else END_OF_TIME,
        max_key_bytes=MAX_RAW_KEY_BYTES,
    )


class FastPathBuffer:
    """Reused arrays that the compiled pass fills with one update for each record.

    Every call from one `drain` to the next must pass the same config.
    """

    def __init__(self) -> None:
        self._columns = np.empty((5, _MAX_RECORDS), np.int64)
        self._raw_keys = np.empty(_RAW_KEY_BUFFER_BYTES, np.uint8)
        self.record_count = 0

    def fill(self, messages: list[Message], offset: int, config: FastPathConfig) -> int:
        """Decode as many of the leading messages as the fast path can, and return how many.

        It takes only records of one partition, at rising offsets that are not below `offset`.
        """
        taken = _native.fill_fast_path_buffer(
            messages, offset, config, self._columns, self._raw_keys, self.record_count
        )
        self.record_count += taken
        return taken

    def drain(self, config: FastPathConfig) -> DecodedBatch:
        """Return a copy of the buffered updates and clear the buffer, which must not be empty."""
        key_hashes, deltas, key_ends, key_lengths, times = self._columns[:, : self.record_count]
        raw_keys: PackedKeys | list[object] = []
        if get_args(KeyType)[config.key_type] == "text":
            data = self._raw_keys[: key_ends[-1]].tobytes()
            raw_keys = PackedKeys(data, key_ends.copy(), key_lengths.copy())
        sums = sum_by_sign(deltas)
        self.record_count = 0
        return DecodedBatch(
            key_hashes=key_hashes.copy(),
            deltas=deltas.copy(),
            raw_keys=raw_keys,
            sums=sums,
            tombstones=0,
            filtered=0,
            bad_records={},
            times=times.copy() if config.end_of_time else None,
        )
