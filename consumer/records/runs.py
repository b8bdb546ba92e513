"""Splits a batch of messages into runs: one partition's records, at rising offsets."""

from bisect import bisect_left
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Message

from sketch_core import kernel
from sketch_core.integers import Int64s

COMPILED = kernel.COMPILED and find_spec("._native", __package__) is not None
KERNEL = "compiled" if COMPILED else "numpy"

RunFields: TypeAlias = tuple[str, int, list[int], list[object], list[object]]


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class Run(NamedTuple):
    partition: Partition
    offsets: list[int]
    keys: list[object]
    values: list[Any]
    messages: list[Message]  # for the little that needs headers or timestamps
    borrowed: bool = False  # a host holds the messages too

    def part(self, start: int, stop: int | None = None) -> "Run":
        cut = slice(start, stop)
        columns = self.offsets[cut], self.keys[cut], self.values[cut], self.messages[cut]
        return Run(self.partition, *columns, self.borrowed)

    def extend(self, later: "Run") -> None:
        self.offsets.extend(later.offsets)
        self.keys.extend(later.keys)
        self.values.extend(later.values)
        self.messages.extend(later.messages)

    def since(self, offset: int) -> "Run":
        """The records at this offset and above; perhaps none."""
        return self.part(counted) if (counted := bisect_left(self.offsets, offset)) else self


def split_in_python(messages: list[Message]) -> list[RunFields | Message]:
    """Runs, and between them in their places the messages that are events, not records."""
    parts: list[RunFields | Message] = []
    run: Any = None
    for message in messages:
        if message.error() is not None:
            parts.append(message)
            run = None
            continue
        topic, partition, offset = message.topic(), message.partition(), message.offset()
        if run is None or partition != run[1] or offset <= run[2][-1] or topic != run[0]:
            run = (topic, partition, [], [], [])
            parts.append(run)
        run[2].append(offset)
        run[3].append(message.key())
        run[4].append(message.value())
    return parts


def timestamps_in_python(messages: list[Message], out: Int64s) -> None:
    """Write each message's timestamp, or -1 where it has none."""
    pairs = (message.timestamp() for message in messages)
    out[:] = [-1 if kind == TIMESTAMP_NOT_AVAILABLE else time for kind, time in pairs]


if COMPILED:
    from ._native import split as _split
    from ._native import timestamps as _timestamps
else:
    _split, _timestamps = split_in_python, timestamps_in_python


def timestamps(run: Run) -> Int64s:
    _timestamps(run.messages, times := np.empty(len(run.messages), np.int64))
    return times


def split(messages: list[Message]) -> list[Run | Message]:
    parts: list[Run | Message] = []
    start = 0
    for part in _split(messages):
        if isinstance(part, tuple):
            stop = start + len(part[2])
            parts.append(Run(Partition(*part[:2]), *part[2:], messages[start:stop]))
        else:
            stop = start + 1
            parts.append(part)
        start = stop
    return parts
