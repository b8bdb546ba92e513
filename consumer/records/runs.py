"""Splits a batch of messages into runs: one partition's records, at rising offsets."""

from bisect import bisect_left
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from confluent_kafka import TIMESTAMP_CREATE_TIME, TIMESTAMP_NOT_AVAILABLE, KafkaError, Message

from sketch_core import kernel
from sketch_core.integers import Int64s

COMPILED = kernel.COMPILED and find_spec("._native", __package__) is not None

Messages: TypeAlias = list[Message]
Offsets: TypeAlias = range | list[int]  # a range where it is known that none is skipped
BatchColumns: TypeAlias = tuple[str, int, Offsets, list[object], list[object]]


class TopicPartition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class RecordBatch(NamedTuple):
    partition: TopicPartition
    offsets: Offsets
    keys: list[object]
    values: list[Any]
    messages: list[Message]  # for the little that needs headers or timestamps
    host_owned: bool = False  # a host holds the messages too

    def slice(self, start: int, stop: int | None = None) -> "RecordBatch":
        cut = slice(start, stop)
        columns = self.offsets[cut], self.keys[cut], self.values[cut], self.messages[cut]
        return RecordBatch(self.partition, *columns, self.host_owned)

    def extended(self, later: "RecordBatch") -> "RecordBatch":
        """It takes over this run's lists."""
        self.keys.extend(later.keys)
        self.values.extend(later.values)
        self.messages.extend(later.messages)
        offsets: Offsets = range(self.offsets[0], later.offsets[-1] + 1)
        if len(offsets) != len(self.keys):
            offsets = self.offsets if isinstance(self.offsets, list) else list(self.offsets)
            offsets.extend(later.offsets)
        return self._replace(offsets=offsets)

    def from_offset(self, offset: int) -> "RecordBatch":
        """The records at this offset and above; perhaps none."""
        if not self.offsets or self.offsets[0] >= offset:
            return self
        return self.slice(bisect_left(self.offsets, offset))


def split_in_python(messages: list[Message]) -> list[BatchColumns | Message]:
    """Runs, and between them in their places the messages that are events, not records."""
    parts: list[BatchColumns | Message] = []
    batch: Any = None
    for message in messages:
        if message.error() is not None:
            parts.append(message)
            batch = None
            continue
        topic, partition, offset = message.topic(), message.partition(), message.offset()
        if batch is None or partition != batch[1] or offset <= batch[2][-1] or topic != batch[0]:
            batch = (topic, partition, [], [], [])
            parts.append(batch)
        batch[2].append(offset)
        batch[3].append(message.key())
        batch[4].append(message.value())
    return parts


def _probe_message_layout() -> bool:
    """Show the extension a message whose fields all differ. Whether it has found each of them."""
    specimen = Message(
        topic="topic",
        partition=0x1A2B3C4D,
        offset=0x1122334455667788,
        key=b"key",
        value=b"value",
        error=KafkaError(KafkaError._FAIL),
        timestamp=(TIMESTAMP_CREATE_TIME, 0x2233445566778899),
    )
    objects = specimen.error(), specimen.topic(), specimen.key(), specimen.value()
    numbers = specimen.partition(), specimen.offset(), specimen.timestamp()[1]
    return _native.learn(specimen, *objects, *numbers)


if COMPILED:
    from . import _native

READS_IN_PLACE = False
with suppress(TypeError, ValueError):  # from a client that builds its messages in another way
    READS_IN_PLACE = COMPILED and _probe_message_layout()
KERNEL = "compiled" if READS_IN_PLACE else "partly compiled" if kernel.COMPILED else "numpy"


def timestamps(batch: RecordBatch) -> Int64s:
    """Each message's, or -1 where it has none."""
    times = np.empty(len(batch.messages), np.int64)
    if not (READS_IN_PLACE and _native.timestamps(batch.messages, times)):
        pairs = (message.timestamp() for message in batch.messages)
        times[:] = [-1 if kind == TIMESTAMP_NOT_AVAILABLE else time for kind, time in pairs]
    return times


def split_by_partition(messages: list[Message]) -> list[RecordBatch | Message]:
    parts: list[RecordBatch | Message] = []
    start = 0
    for part in (READS_IN_PLACE and _native.split(messages)) or split_in_python(messages):
        if isinstance(part, tuple):
            stop = start + len(part[2])
            parts.append(RecordBatch(TopicPartition(*part[:2]), *part[2:], messages[start:stop]))
        else:
            stop = start + 1
            parts.append(part)
        start = stop
    return parts
