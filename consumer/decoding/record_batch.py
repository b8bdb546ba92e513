"""Splits polled messages into record batches, and reads the columns and records of a batch.

A record batch holds one partition's records, at rising offsets, as columns.

Each loop over messages or over a column has two versions with the same result. The one in native/
runs no Python for each record, and reads the fields of confluent-kafka's Message struct in place.
The one here is used when READS_IN_PLACE is False, or when the compiled one declines.

Headers need care. If a header's name is not UTF-8, confluent-kafka's `headers()` fails and keeps a
half-built list, and the next call crashes the process. So ksketch never calls it on a message that
the plugin's host application also holds. If that record's headers are needed, it is fetched again.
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

from sketch_core.worker_api import KERNEL_IS_COMPILED, Int64s, LastRecord

from ..kafka_types import TopicPartition
from ..record import Header, Record

COMPILED = KERNEL_IS_COMPILED and find_spec("._native", __package__) is not None
if COMPILED:
    from . import _native

Messages: TypeAlias = list[Message]
Offsets: TypeAlias = range | list[int]  # a range if the offsets are known to be consecutive
# (topic, partition, offsets, keys, values)
BatchColumns: TypeAlias = tuple[str, int, Offsets, list[object], list[object]]
# The way to a nested field: a slot of a struct, a slot of the struct in that slot, and so on.
SlotPath: TypeAlias = tuple[MemberDescriptorType, ...]

# When `headers()` fails, the binding returns its list with the error still set. Python stops
# checking for that once a direct call has become hot, and the error would surface somewhere else.
# A call through `methodcaller` is always checked.
_call_headers = methodcaller("headers")


def _probe_message_layout() -> bool:
    """Have the extension locate the fields of the Message struct. Return whether it found all.

    The extension searches a sample message, whose fields all differ, for the value of each field.
    """
    sample = Message(
        topic="topic",
        partition=0x1A2B3C4D,
        offset=0x1122334455667788,
        key=b"key",
        value=b"value",
        error=KafkaError(KafkaError._FAIL),
        timestamp=(TIMESTAMP_CREATE_TIME, 0x2233445566778899),
    )
    _, timestamp = sample.timestamp()
    return _native.probe_message_layout(
        sample,
        sample.error(),
        sample.topic(),
        sample.key(),
        sample.value(),
        sample.partition(),
        sample.offset(),
        timestamp,
    )


READS_IN_PLACE = False  # whether the extension is built and can read this client's messages
with suppress(TypeError, ValueError):  # from a client that builds its messages in another way
    READS_IN_PLACE = COMPILED and _probe_message_layout()

if READS_IN_PLACE:
    KERNEL = "compiled"
elif KERNEL_IS_COMPILED:
    KERNEL = "partly compiled"
else:
    KERNEL = "numpy"


class RecordBatch(NamedTuple):
    """One partition's records at rising offsets, as columns of equal length.

    It holds what one poll returned, which need not match a batch in Kafka's log.
    """

    partition: TopicPartition
    offsets: Offsets
    keys: list[object]
    values: list[Any]
    messages: list[Message]  # read only for headers, timestamps and leader epochs
    host_owned: bool = False  # the host holds these messages too

    def slice(self, start: int, stop: int | None = None) -> "RecordBatch":
        """Return the records from index `start` up to, but not including, index `stop`."""
        indexes = slice(start, stop)
        return RecordBatch(
            self.partition,
            self.offsets[indexes],
            self.keys[indexes],
            self.values[indexes],
            self.messages[indexes],
            self.host_owned,
        )

    def extended(self, later: "RecordBatch") -> "RecordBatch":
        """Return this batch followed by `later`.

        The lists of this batch are extended in place, so use only the result afterwards.
        """
        self.keys.extend(later.keys)
        self.values.extend(later.values)
        self.messages.extend(later.messages)
        offsets: Offsets = range(self.offsets[0], later.offsets[-1] + 1)
        if len(offsets) != len(self.keys):
            offsets = self.offsets if isinstance(self.offsets, list) else list(self.offsets)
            offsets.extend(later.offsets)
        return self._replace(offsets=offsets)

    def from_offset(self, offset: int) -> "RecordBatch":
        """Return the records at this offset and above. There may be none."""
        if not self.offsets or self.offsets[0] >= offset:
            return self
        return self.slice(bisect_left(self.offsets, offset))


def split_by_partition(messages: list[Message]) -> list[RecordBatch | Message]:
    """Group consecutive records into batches, keeping their order.

    A new batch starts when the partition changes or the offset does not rise. A message that is
    an event, such as an error or the end of a partition, is returned as it is between the batches.
    """
    parts = _native.split_by_partition(messages) if READS_IN_PLACE else None
    if not parts:
        parts = split_in_python(messages)
    result: list[RecordBatch | Message] = []
    start = 0
    for part in parts:
        if isinstance(part, tuple):
            topic, number, offsets, keys, values = part
            stop = start + len(offsets)
            partition = TopicPartition(topic, number)
            result.append(RecordBatch(partition, offsets, keys, values, messages[start:stop]))
        else:
            stop = start + 1
            result.append(part)
        start = stop
    return result


def split_in_python(messages: list[Message]) -> list[BatchColumns | Message]:
    """Return the columns of each batch, and the events between them, without the extension."""
    parts: list[BatchColumns | Message] = []
    # The batch that is being filled. `offsets` is empty if there is none.
    batch_topic: Any = None
    batch_partition: Any = None
    offsets: list[Any] = []
    keys: list[object] = []
    values: list[object] = []
    for message in messages:
        if message.error() is not None:
            parts.append(message)
            offsets = []
            continue
        topic = message.topic()
        partition = message.partition()
        offset = message.offset()
        if (
            not offsets
            or partition != batch_partition
            or offset <= offsets[-1]
            or topic != batch_topic
        ):
            batch_topic = topic
            batch_partition = partition
            offsets = []
            keys = []
            values = []
            parts.append((batch_topic, batch_partition, offsets, keys, values))
        offsets.append(offset)
        keys.append(message.key())
        values.append(message.value())
    return parts


def last_record_of(message: Message) -> LastRecord | None:
    """Return the message's offset and leader epoch, or None if its broker gives no epochs."""
    epoch = message.leader_epoch()
    return None if epoch is None or epoch < 0 else LastRecord(message.offset() or 0, epoch)


def timestamps(batch: RecordBatch) -> Int64s:
    """Return each record's timestamp in epoch milliseconds, or -1 for a record that has none."""
    times = np.empty(len(batch.messages), np.int64)
    if READS_IN_PLACE and _native.timestamps(batch.messages, times):
        return times
    pairs = (message.timestamp() for message in batch.messages)
    times[:] = [-1 if kind == TIMESTAMP_NOT_AVAILABLE else time for kind, time in pairs]
    return times


class ColumnStats(NamedTuple):
    """The types of a column's entries, and the lengths of those entries that are bytes."""

    types: set[type]
    max_bytes: int
    total_bytes: int


def column_stats(column: Sequence[object]) -> ColumnStats:
    if READS_IN_PLACE:
        return ColumnStats(*_native.column_stats(column))
    lengths = [len(entry) for entry in column if type(entry) is bytes]
    return ColumnStats(set(map(type, column)), max(lengths, default=0), sum(lengths))


def extract_fields(
    parse: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...]
) -> tuple[list[object], ...]:
    """Parse each value into a struct, and return one column of fields for each path."""
    if READS_IN_PLACE:
        return _native.extract_fields(parse, values, paths)
    documents = list(map(parse, values))
    return tuple(list(map(slot_getter(path), documents)) for path in paths)


def slot_getter(path: SlotPath) -> Callable[[object], Any]:
    """Return a function that reads the field at `path` from a struct."""
    return attrgetter(".".join(slot.__name__ for slot in path))


class RefetchRequiredError(Exception):
    """ksketch must fetch a host's record itself: to read its headers, or to check its epoch.

    Nothing has been counted.
    """


class UnreadableHeaders(Sequence[Header]):
    """A placeholder for the headers of a host's message. Any use of it sets `used` and raises."""

    used = False

    def __len__(self) -> NoReturn:
        self._require_refetch()

    def __getitem__(self, _: object) -> NoReturn:
        self._require_refetch()

    def __eq__(self, _: object) -> NoReturn:
        self._require_refetch()

    def _require_refetch(self) -> NoReturn:
        self.used = True
        raise RefetchRequiredError(
            "a record's headers can be read only during the call that receives the record"
        )


def record_at(batch: RecordBatch, index: int) -> Record:
    """Build the public Record for one index of the batch, with its headers and timestamp."""
    message: Any = batch.messages[index]
    key: Any = batch.keys[index]
    topic, partition = batch.partition
    timestamp_type, milliseconds = message.timestamp()
    headers = UnreadableHeaders() if batch.host_owned else _read_headers(message)
    timestamp = None if timestamp_type == TIMESTAMP_NOT_AVAILABLE else milliseconds
    offset = batch.offsets[index]
    return Record(topic, partition, offset, key, batch.values[index], headers, timestamp)


def headers_at(batch: RecordBatch, index: int) -> tuple[Header, ...]:
    """Return one record's headers. A host's batch raises RefetchRequiredError."""
    if batch.host_owned:
        raise RefetchRequiredError
    return _read_headers(batch.messages[index])


def _read_headers(message: Any) -> tuple[Header, ...]:
    """Return the message's headers, or none of them if one has a name that is not UTF-8."""
    try:
        return tuple(_call_headers(message) or ())
    except (SystemError, UnicodeDecodeError):
        message.set_headers([])  # replaces the half-built list, which would crash the next call
        return ()
