"""Copies confluent-kafka's messages into record batches, through the messages' public methods.

Headers need care. If a header's name is not UTF-8, confluent-kafka's `headers()` fails and keeps a
half-built list, and the next call crashes the process. So ksketch never calls it on a message that
the plugin's host application also holds. If that record's headers are needed, it is fetched again.
"""

from collections.abc import Container
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Message

from ..kafka_types import TopicPartition
from ..record import Header
from . import record_batch
from .record_batch import (
    NO_TIMESTAMP,
    RECORD_DTYPE,
    RecordBatch,
    Records,
    no_headers,
    pack_lists,
    require_refetch,
)

if record_batch.COMPILED:
    from . import _native

# When `headers()` fails, the binding returns its list with the error still set. Python stops
# checking for that once a direct call has become hot, and the error would surface somewhere else.
# A call through `methodcaller` is always checked.
_call_headers = methodcaller("headers")


def split_by_partition(
    messages: list[Message], *, with_metadata: bool = True
) -> list[RecordBatch | Message]:
    """Group consecutive records into batches, keeping their order.

    A new batch starts when the partition changes or the offset does not rise. A message that is
    an event, such as an error or the end of a partition, is returned as it is between the batches.

    Without `with_metadata`, records have no timestamp and no headers, and no message is kept.
    """
    parts: list[RecordBatch | Message] = []
    for start, stop in _find_batches(messages):
        first = messages[start]
        if first.error() is not None:
            parts.append(first)
            continue
        own_messages = messages[start:stop]
        data, records = _pack(own_messages, None, None, with_timestamps=with_metadata)
        read_headers = partial(_read_headers, own_messages) if with_metadata else no_headers
        parts.append(RecordBatch(_partition_of(first), data, records, read_headers))
    return parts


def split_host_messages(
    messages: list[Message],
    partitions: Container[TopicPartition],
    keys: list[Any] | None = None,
    values: list[Any] | None = None,
) -> list[RecordBatch]:
    """Group a host's records of these partitions into batches that keep none of its messages.

    `keys` and `values` are read in place of the messages' own, which the host may have replaced.
    """
    batches = []
    for start, stop in _find_batches(messages):
        first = messages[start]
        partition = _partition_of(first)
        if first.error() is None and partition in partitions:
            part = slice(start, stop)
            data, records = _pack(messages[part], keys and keys[part], values and values[part])
            batches.append(RecordBatch(partition, data, records, require_refetch))
    return batches


def _partition_of(message: Message) -> TopicPartition:
    return TopicPartition(message.topic() or "", message.partition() or 0)


def _find_batches(messages: list[Message]) -> list[tuple[int, int]]:
    """Return the start and stop index of each batch. An event is a batch of its own."""
    starts = (_native.batch_starts if record_batch.COMPILED else _batch_starts)(messages)
    return list(zip(starts, [*starts[1:], len(messages)], strict=False))


def _batch_starts(messages: list[Any]) -> list[int]:
    starts = []
    previous_partition = None  # None after an event
    previous_offset = -1
    for index, message in enumerate(messages):
        if message.error() is not None:
            starts.append(index)
            previous_partition = None
            continue
        partition = (message.topic(), message.partition())
        offset = message.offset()
        if partition != previous_partition or offset <= previous_offset:
            starts.append(index)
        previous_partition = partition
        previous_offset = offset
    return starts


def _pack(
    messages: list[Any],
    keys: list[Any] | None,
    values: list[Any] | None,
    *,
    with_timestamps: bool = True,
) -> tuple[bytes, Records]:
    """Return the buffer and the records of one batch. A record's "headers" field is its index."""
    if record_batch.COMPILED:
        records = np.empty(len(messages), RECORD_DTYPE)
        return _native.pack_messages(messages, keys, values, with_timestamps, records), records
    keys = keys or [message.key() for message in messages]
    values = values or [message.value() for message in messages]
    data, records = pack_lists(keys, values)
    records["offset"] = [message.offset() for message in messages]
    if with_timestamps:
        records["timestamp"] = [
            NO_TIMESTAMP if kind == TIMESTAMP_NOT_AVAILABLE else timestamp
            for kind, timestamp in (message.timestamp() for message in messages)
        ]
    epochs = (message.leader_epoch() for message in messages)
    records["leader_epoch"] = [-1 if epoch is None else epoch for epoch in epochs]
    return data, records


def _read_headers(messages: list[Any], index: int) -> tuple[Header, ...]:
    """Return a message's headers, or none of them if one has a name that is not UTF-8."""
    message = messages[index]
    try:
        return tuple(_call_headers(message) or ())
    except (SystemError, UnicodeDecodeError):
        message.set_headers([])  # replaces the half-built list, which would crash the next call
        return ()
