"""All that passes between the host's thread and the plugin's: records, positions and assignment.

The host never waits for room here. When the buffer is full it drops records, and the plugin fetches
them from Kafka instead. `put` and `put_all` run inside the host's own poll, so they do as little as
they can, and leave the rest to `drain`.
"""

import threading
from itertools import groupby
from typing import Any

from confluent_kafka import Message

from ..decoding.messages import split_host_messages
from ..decoding.record_batch import RecordBatch, join_batches
from ..kafka_types import Positions, TopicPartition

MAX_BUFFER_BYTES = 32 * 1024 * 1024
_MESSAGE_OVERHEAD_BYTES = 400  # of a message or a batch, besides its keys and values

# A message from `poll`, with its key and value. Those are read at once, because the host may
# replace them. It is a plain tuple, which is the cheapest to make.
_PolledMessage = tuple[Message, Any, Any]


class HostRecordBuffer:
    """The records that the host has been given and the plugin has not yet seen.

    The public attributes need no lock, because each is replaced whole.
    """

    def __init__(self, topics: frozenset[str]) -> None:
        self.topics = topics  # those that the sketches count
        # The host's partitions of those topics. None until the host first polls.
        self.assignment: frozenset[TopicPartition] | None = None
        self.positions: Positions = {}  # the host's, a fraction of a second ago
        self.needs_sync = True  # the host's next poll should report the above, and any failure
        self.wanted: frozenset[TopicPartition] = frozenset()
        self.wanted_numbers: frozenset[int] = frozenset()  # the quicker test, which ignores topics
        self._lock = threading.Lock()
        self._entries: list[RecordBatch | _PolledMessage] = []
        self._bytes = 0

    def want(self, partitions: frozenset[TopicPartition]) -> None:
        """Keep the records of these partitions from now on, and drop all others."""
        self.wanted = partitions
        self.wanted_numbers = frozenset(partition.number for partition in partitions)

    def put(self, message: Message) -> None:
        """Add the message that `poll` returned, if it is wanted and the buffer is not full."""
        if (message.topic(), message.partition()) not in self.wanted:
            return
        key = message.key()
        value = message.value()
        with self._lock:
            if self._bytes < MAX_BUFFER_BYTES:
                self._entries.append((message, key, value))
                self._bytes += _MESSAGE_OVERHEAD_BYTES + len(key or b"") + len(value or b"")

    def put_all(self, messages: list[Message]) -> None:
        """Add the wanted records that `consume` returned, until the buffer is full."""
        if self._are_all_unwanted(messages):
            return
        for batch in split_host_messages(messages, self.wanted):
            with self._lock:
                if self._bytes < MAX_BUFFER_BYTES:
                    self._entries.append(batch)
                    self._bytes += _MESSAGE_OVERHEAD_BYTES + len(batch.data) + batch.records.nbytes

    def drain(self) -> list[RecordBatch]:
        """Empty the buffer, and return its records in as few batches as possible.

        Each partition's records stay in the host's order. Where its offsets go back, as after a
        seek, a new batch begins.
        """
        with self._lock:
            entries = self._entries
            self._entries = []
            self._bytes = 0
        groups: list[list[RecordBatch]] = []  # each is joined into one batch
        latest_groups: dict[TopicPartition, list[RecordBatch]] = {}
        for batch in self._as_batches(entries):
            group = latest_groups.get(batch.partition)
            if group is not None and batch.follows(group[-1]):
                group.append(batch)
            else:
                latest_groups[batch.partition] = [batch]
                groups.append(latest_groups[batch.partition])
        return list(map(join_batches, groups))

    def _are_all_unwanted(self, messages: list[Any]) -> bool:
        """Guess from the first and last message. Any record that this drops is fetched instead."""
        first = messages[0]
        last = messages[-1]
        partition = (first.topic(), first.partition())
        if partition in self.wanted or partition != (last.topic(), last.partition()):
            return False
        return bool((last.offset() or 0) - (first.offset() or 0) == len(messages) - 1)

    def _as_batches(self, entries: list[Any]) -> list[RecordBatch]:
        """Return the entries in order, with each stretch of polled messages turned into batches."""
        batches: list[RecordBatch] = []
        for kind, stretch in groupby(entries, type):
            if kind is RecordBatch:
                batches += stretch
            else:
                messages, keys, values = map(list, zip(*stretch, strict=True))
                batches += split_host_messages(messages, self.wanted, keys, values)
        return batches
