"""Splits a batch of messages into runs: one partition's records, at rising offsets.

Loops over a column of values, which the extension runs without a step of Python for each.

A record with its headers, which need care.

Where a header's name is not UTF-8, confluent-kafka's `headers()` fails and keeps a half-built
list, and whoever asks next crashes the process. So it is never called on a host's message.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from operator import attrgetter, methodcaller
from types import MemberDescriptorType
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from confluent_kafka import TIMESTAMP_CREATE_TIME, TIMESTAMP_NOT_AVAILABLE, KafkaError, Message

from sketch_core.worker_api import KERNEL_IS_COMPILED, Int64s

from ..kafka_types import Header, Record, TopicPartition

COMPILED = KERNEL_IS_COMPILED and find_spec("._native", __package__) is not None

Messages: TypeAlias = list[Message]
Offsets: TypeAlias = range | list[int]  # a range where it is known that none is skipped
BatchColumns: TypeAlias = tuple[str, int, Offsets, list[object], list[object]]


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
KERNEL = "compiled" if READS_IN_PLACE else "partly compiled" if KERNEL_IS_COMPILED else "numpy"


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


if COMPILED:
    from . import _native

SlotPath: TypeAlias = tuple[
    MemberDescriptorType, ...
]  # a slot, a slot of what that holds, and so on


class ColumnStats(NamedTuple):
    kinds: set[type]
    longest: int  # of the entries that are bytes
    total_bytes: int


def column_stats(column: Sequence[object]) -> ColumnStats:
    if READS_IN_PLACE:
        return ColumnStats(*_native.survey(column))
    lengths = [len(entry) for entry in column if type(entry) is bytes]
    return ColumnStats(set(map(type, column)), max(lengths, default=0), sum(lengths))


def extract_fields(
    read: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...]
) -> tuple[list[object], ...]:
    """For each path, what lies there in the document that `read` makes of each value."""
    if READS_IN_PLACE:
        return _native.pluck(read, values, paths)
    documents = list(map(read, values))
    return tuple(list(map(getter(path), documents)) for path in paths)


def getter(path: SlotPath) -> Callable[[object], Any]:
    return attrgetter(".".join(slot.__name__ for slot in path))


# The binding returns its list with the error still set. A plain call that has become hot no longer
# checks for that, and the error would surface somewhere else.
_read_headers = methodcaller("headers")


class RefetchRequiredError(Exception):
    """A host's message will not do. No shard has changed, and the record must be fetched."""


class UnreadableHeaders(Sequence[Header]):
    """Stands for the headers of a host's message, and notes any use of them."""

    used = False

    def __len__(self) -> NoReturn:
        self.used = True
        raise RefetchRequiredError(
            "a record's headers can be read only during the call that it is for"
        )

    def __getitem__(self, _: object) -> NoReturn:
        self.__len__()

    def __eq__(self, _: object) -> NoReturn:
        self.__len__()


def record_at(batch: RecordBatch, index: int) -> Record:
    message: Any = batch.messages[index]
    key: Any = batch.keys[index]
    kind, milliseconds = message.timestamp()
    return Record(
        *batch.partition,
        batch.offsets[index],
        key,
        batch.values[index],
        UnreadableHeaders() if batch.host_owned else _headers(message),
        None if kind == TIMESTAMP_NOT_AVAILABLE else milliseconds,
    )


def _headers(message: Any) -> tuple[Header, ...]:
    try:
        return tuple(_read_headers(message) or ())
    except (SystemError, UnicodeDecodeError):
        message.set_headers([])
        return ()
