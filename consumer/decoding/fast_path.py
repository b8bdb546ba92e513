"""The short way for bare formats: one compiled pass from messages to a tray of updates.

It takes only plain records, and stops at any other: one with a null, a long key, a large delta,
or anything that the kernel's parsers decline. decode.py reads those, and would read the plain ones
to the same updates.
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
from ..settings.record_format import SCALAR_FORMATS
from . import record_batch
from .decoder import DecodedBatch
from .formats.scalar import INTEGER_BYTES

if record_batch.COMPILED:
    from . import _native

_MOST_RECORDS = MAX_BUFFERED_UPDATES + 2**11  # so that it is emptied before it cuts a batch short
_NAME_BYTES = 2**20
_LARGEST_DELTA = 2**40
MAX_FAST_PATH_VOLUME = _MOST_RECORDS * _LARGEST_DELTA


class FastPathConfig(NamedTuple):
    """As native/tray.c reads them."""

    keys: int
    values: int
    scale: int
    low: int
    high: int
    largest_delta: int
    end_of_time: int  # 0 where times are not needed
    longest_name: int


def fast_path_config(settings: SketchSettings) -> FastPathConfig | None:
    """None where every record must go the long way."""
    if not record_batch.READS_IN_PLACE or settings.format not in SCALAR_FORMATS:
        return None
    if settings.key_format != "text":
        return None
    return FastPathConfig(
        get_args(KeyType).index(settings.key_type),
        -1 if settings.count else INTEGER_BYTES.get(settings.format, 0),
        settings.scale,
        *(settings.range or (INT64_MIN, INT64_MAX)),
        _LARGEST_DELTA,
        0 if settings.window is None else END_OF_TIME,
        MAX_RAW_KEY_BYTES,
    )


class FastPathBuffer:
    """It is filled under one set of rules until it is emptied."""

    def __init__(self) -> None:
        self._columns = np.empty((5, _MOST_RECORDS), np.int64)
        self._names = np.empty(_NAME_BYTES, np.uint8)
        self.held = 0

    def fill(self, messages: list[Message], offset: int, rules: FastPathConfig) -> int:
        """Take the first messages, while they are one run from `offset` on. Return how many."""
        taken = _native.fill_tray(messages, offset, rules, self._columns, self._names, self.held)
        self.held += taken
        return taken

    def drain(self, rules: FastPathConfig) -> DecodedBatch:
        """It must hold something."""
        key_hashes, deltas, ends, lengths, times = self._columns[:, : self.held]
        names: PackedKeys | list[object] = []
        if get_args(KeyType)[rules.keys] == "text":
            names = PackedKeys(self._names[: ends[-1]].tobytes(), ends.copy(), lengths.copy())
        self.held, sums = 0, sum_by_sign(deltas)
        all_times = times.copy() if rules.end_of_time else None
        return DecodedBatch(key_hashes.copy(), deltas.copy(), names, sums, 0, 0, {}, all_times)
