"""All that passes from the host's thread to the plugin's: the polled records, and the assignment.

The host never waits for room here. When the buffer is full it drops records, and the plugin fetches
them from Kafka instead. `put` and `put_all` run inside the host's own poll, so they do as little as
they can, and leave the rest to `drain`.
"""

import threading
from typing import Any

from confluent_kafka import Message

from ..decoding.record_batch import RecordBatch, column_stats, split_by_partition
from ..kafka_types import TopicPartition

MAX_BUFFER_BYTES = 32 * 1024 * 1024
_MESSAGE_OVERHEAD_BYTES = 400  # besides its key and value

# A message from `poll`, with its key and value. Those are read at once, because the host may
# replace them. It is a plain tuple, which is the cheapest to make.
_PolledMessage = tuple[Message, Any, Any]


class HostRecordBuffer:
    """The records that the host has been given and the plugin has not yet seen."""

    def __init__(self, topics: frozenset[str]) -> None:
        self.topics = topics  # those that the sketches count
        # The host's partitions of those topics. None until the host first polls. Replaced whole.
        self.assignment: frozenset[TopicPartition] | None = None
        self._lock = threading.Lock()
        self._entries: list[RecordBatch | _PolledMessage] = []
        self._bytes = 0

    def put(self, message: Message) -> None:
        """Add the message that `poll` returned, unless the buffer is full."""
        key = message.key()
        value = message.value()
        with self._lock:
            if self._bytes < MAX_BUFFER_BYTES:
                self._entries.append((message, key, value))
                self._bytes += _MESSAGE_OVERHEAD_BYTES + len(key or b"") + len(value or b"")

    def put_all(self, messages: list[Message]) -> None:
        """Add the records that `consume` returned, until the buffer is full."""
        for batch in split_by_partition(messages):
            if isinstance(batch, RecordBatch) and batch.partition.topic in self.topics:
                size = _MESSAGE_OVERHEAD_BYTES * len(batch.offsets)
                size += column_stats(batch.keys + batch.values).total_bytes
                with self._lock:
                    if self._bytes < MAX_BUFFER_BYTES:
                        self._entries.append(batch)
                        self._bytes += size

    def drain(self) -> list[RecordBatch]:
        """Empty the buffer, and return its records in as few batches as possible.

        Each partition's records stay in the host's order. Where its offsets go back, as after a
        seek, a new batch begins.
        """
        with self._lock:
            entries = self._entries
            self._entries = []
            self._bytes = 0
        batches: list[RecordBatch] = []
        last_index: dict[TopicPartition, int] = {}  # of each partition's latest batch
        for batch in _as_batches(entries):
            index = last_index.get(batch.partition)
            if index is not None and batches[index].offsets[-1] < batch.offsets[0]:
                batches[index] = batches[index].extended(batch)
            else:
                last_index[batch.partition] = len(batches)
                batches.append(batch._replace(host_owned=True))
        return batches


def _as_batches(entries: list[RecordBatch | _PolledMessage]) -> list[RecordBatch]:
    """Return the entries in order, with each stretch of polled messages turned into batches."""
    batches: list[RecordBatch] = []
    polled: list[_PolledMessage] = []
    for entry in entries:
        if not isinstance(entry, RecordBatch):
            polled.append(entry)
            continue
        if polled:
            batches += _batch_polled_messages(polled)
            polled = []
        batches.append(entry)
    return batches + _batch_polled_messages(polled)


def _batch_polled_messages(polled: list[_PolledMessage]) -> list[RecordBatch]:
    """Split polled messages into batches, with the keys and values that `put` read.

    Events, such as errors, are left out.
    """
    batches = []
    start = 0
    for part in split_by_partition([message for message, _, _ in polled]):
        if isinstance(part, RecordBatch):
            stop = start + len(part.offsets)
            _, keys, values = zip(*polled[start:stop], strict=True)
            part.keys[:] = keys
            part.values[:] = values
            batches.append(part)
        else:
            stop = start + 1
        start = stop
    return batches
