from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from sketch_core.worker_api import Int64s

from .columns import SlotPath
from .record_batch import Buffer, Records

def batch_starts(messages: list[Message], /) -> list[int]: ...
def pack_messages(
    messages: list[Message], keys: list[Any] | None, values: list[Any] | None, out: Records, /
) -> bytes: ...
def unpack_column(data: Buffer, records: Records, of_values: bool, /) -> list[Any]: ...
def decode_updates(
    data: Buffer,
    records: Records,
    config: tuple[int, ...],
    json_config: tuple[object, ...],
    columns: Int64s,
    times: Int64s,
    raw_keys: NDArray[np.uint8],
    /,
) -> tuple[int, int, int, int, int]: ...
def hash_packed_keys(data: bytes, counts: Int64s, out: Int64s, /) -> bool: ...
def extract_fields(
    parse: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...], /
) -> tuple[list[object], ...]: ...
def column_stats(column: Sequence[object], /) -> tuple[set[type], int]: ...
