from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from sketch_core.worker_api import Int64s

from .record_batch import BatchColumns, SlotPath

def probe_message_layout(sample: Message, /, *fields: object) -> bool: ...
def fill_fast_path_buffer(
    messages: list[Message],
    offset: int,
    config: tuple[int, ...],
    columns: Int64s,
    raw_keys: NDArray[np.uint8],
    record_count: int,
    /,
) -> int: ...
def hash_packed_keys(data: bytes, counts: Int64s, out: Int64s, /) -> bool: ...
def extract_fields(
    parse: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...], /
) -> tuple[list[object], ...]: ...
def column_stats(column: Sequence[object], /) -> tuple[set[type], int, int]: ...
def split_by_partition(messages: list[Message], /) -> list[BatchColumns | Message] | None: ...
def timestamps(messages: list[Message], out: Int64s, /) -> bool: ...
