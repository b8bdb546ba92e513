"""All that passes from the host's thread to the plugin's: records seen, and the assignment.

The host never waits here. When the tap is full, records are dropped, and read from Kafka instead.
"""

import threading
from typing import Any

from confluent_kafka import Message

from ..decoding.record_batch import RecordBatch, column_stats, split_by_partition
from ..kafka_types import TopicPartition

MAX_BUFFER_BYTES = 32 * 1024 * 1024
_MESSAGE_BYTES = 400  # besides its key and value

# Keys and values are taken at once, because a host may replace those of its messages.
_Single = tuple[Message, Any, Any]


class HostRecordBuffer:
    def __init__(self, topics: frozenset[str]) -> None:
        self.topics = topics
        self.assignment: frozenset[TopicPartition] | None = None  # None until the host first polls
        self._lock = threading.Lock()
        self._held: list[RecordBatch | _Single] = []
        self._bytes = 0

    def put(self, message: Message) -> None:
        key, value = message.key(), message.value()
        with self._lock:
            if self._bytes < MAX_BUFFER_BYTES:
                self._held.append((message, key, value))
                self._bytes += _MESSAGE_BYTES + len(key or b"") + len(value or b"")

    def put_all(self, messages: list[Message]) -> None:
        for batch in split_by_partition(messages):
            if isinstance(batch, RecordBatch) and batch.partition.topic in self.topics:
                size = (
                    _MESSAGE_BYTES * len(batch.offsets)
                    + column_stats(batch.keys + batch.values).total_bytes
                )
                with self._lock:
                    if self._bytes < MAX_BUFFER_BYTES:
                        self._held.append(batch)
                        self._bytes += size

    def drain(self) -> list[RecordBatch]:
        """In the host's order within each partition, and as few runs as that allows."""
        with self._lock:
            held, self._held, self._bytes = self._held, [], 0
        runs: list[RecordBatch] = []
        latest: dict[TopicPartition, int] = {}
        for batch in _runs(held):
            at = latest.get(batch.partition)
            if at is not None and runs[at].offsets[-1] < batch.offsets[0]:
                runs[at] = runs[at].extended(batch)
            else:
                latest[batch.partition] = len(runs)
                runs.append(batch._replace(host_owned=True))
        return runs


def _runs(held: list[RecordBatch | _Single]) -> list[RecordBatch]:
    runs: list[RecordBatch] = []
    singles: list[_Single] = []

    def close_singles() -> None:
        start = 0
        for part in split_by_partition([single[0] for single in singles]):
            stop = start + (len(part.offsets) if isinstance(part, RecordBatch) else 1)
            if isinstance(part, RecordBatch):
                _, part.keys[:], part.values[:] = zip(*singles[start:stop], strict=True)
                runs.append(part)
            start = stop
        singles.clear()

    for entry in held:
        if not isinstance(entry, RecordBatch):
            singles.append(entry)
            continue
        if singles:
            close_singles()
        runs.append(entry)
    close_singles()
    return runs
