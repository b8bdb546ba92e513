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
    messages: list[Message],
    keys: list[Any] | None,
    values: list[Any] | None,
    with_timestamps: bool,
    out: Records,
    /,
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

# The batch parser. native/batch_format.h says what these do.
def next_fetch_offset(data: Buffer, fetch_offset: int, /) -> int: ...
def scan_span(
    data: memoryview, previous_offset: int, limits: tuple[int, int, int, int, int, int], /
) -> tuple[int, tuple[int, int, int, int, int]]: ...
def join_payloads(span: memoryview, codec: int, separator: bytes, out: memoryview, /) -> int: ...
def read_span(
    span: memoryview,
    buffer: memoryview,
    section_sizes: list[int] | None,
    marker: bytes,
    fetch_offset: int,
    aborted: Int64s,
    rows: Records,
    /,
) -> tuple[int, int]: ...
def read_headers(buffer: memoryview, position: int, /) -> tuple[tuple[str, bytes | None], ...]: ...
