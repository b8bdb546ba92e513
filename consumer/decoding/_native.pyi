from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from sketch_core.worker_api import Int64s

from .record_batch import BatchColumns, SlotPath

def learn(specimen: Message, /, *fields: object) -> bool: ...
def fill_tray(
    messages: list[Message],
    offset: int,
    rules: tuple[int, ...],
    columns: Int64s,
    names: NDArray[np.uint8],
    held: int,
    /,
) -> int: ...
def hash_arrays(data: bytes, counts: Int64s, out: Int64s, /) -> bool: ...
def pluck(
    read: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...], /
) -> tuple[list[object], ...]: ...
def survey(column: Sequence[object], /) -> tuple[set[type], int, int]: ...
def split(messages: list[Message], /) -> list[BatchColumns | Message] | None: ...
def timestamps(messages: list[Message], out: Int64s, /) -> bool: ...
