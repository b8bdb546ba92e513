"""Reads a topic's newest records, for `ksketch config check --connect`.

The consumer is assigned its partitions, so it joins no group, and it commits nothing. The read is
bounded in partitions, records, bytes and time.
"""

import time
from contextlib import closing, suppress
from typing import NamedTuple

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from ..decoding.messages import split_by_partition
from ..decoding.record_batch import RecordBatch
from ..kafka_types import TopicPartition
from .admin import TIMEOUT_SECONDS, ClusterAdmin
from .client_factory import ClientFactory, raise_if_fatal

MAX_RECORDS = 500
_MAX_PARTITIONS = 10
_MAX_BYTES = 16 * 1024 * 1024
_POLL_SECONDS = 0.1
# Nothing more will come from the partition: it has ended, or retention has overtaken the read.
_FINISHED = {
    KafkaError._PARTITION_EOF,
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError.OFFSET_OUT_OF_RANGE,
}


class TopicSample(NamedTuple):
    """Some of a topic's committed records."""

    batches: list[RecordBatch]  # one for each partition that gave any
    is_empty: bool  # whether the whole topic has no committed records
    shortfall: str = ""  # why records are missing from the sample, if any are


def read_newest(
    clients: ClientFactory, cluster: ClusterAdmin, group: str, topic: str
) -> TopicSample:
    """Read the last records of the topic's longest partitions."""
    offsets = _choose_offsets(cluster, topic)
    if not offsets:
        return TopicSample([], is_empty=True)
    records: dict[TopicPartition, list[Message]] = {partition: [] for partition in sorted(offsets)}
    unfinished = set(offsets)
    bytes_left = _MAX_BYTES
    deadline = time.monotonic() + TIMEOUT_SECONDS
    with closing(clients.record_consumer(group)) as consumer:
        _assign(consumer, topic, offsets)
        while unfinished and bytes_left > 0 and time.monotonic() < deadline:
            message = consumer.poll(_POLL_SECONDS)
            if message is None:
                continue
            partition = TopicPartition(topic, message.partition() or 0)
            error = message.error()
            if error is not None and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                # The check may run under a login that has fewer rights than the workers' own.
                shortfall = "this login may not read the topic; a worker needs Read on it"
                return TopicSample([], is_empty=False, shortfall=shortfall)
            if error is not None and error.code() not in _FINISHED:
                raise_if_fatal(error, clients, group, topic)
            elif partition in unfinished:
                wanted = offsets[partition]
                if error is None and message.offset() in wanted:
                    records[partition].append(message)
                    bytes_left -= len(message)
                if error is not None or message.offset() not in wanted[:-1]:
                    unfinished.remove(partition)
                    consumer.incremental_unassign([confluent_kafka.TopicPartition(*partition)])
    parts = (part for messages in records.values() for part in split_by_partition(messages))
    batches = [part for part in parts if isinstance(part, RecordBatch)]
    timed_out = unfinished and bytes_left > 0
    shortfall = "the brokers did not send the whole sample in time" if timed_out else ""
    return TopicSample(batches, is_empty=False, shortfall=shortfall)


def _choose_offsets(cluster: ClusterAdmin, topic: str) -> dict[TopicPartition, range]:
    """Return the offsets to read in each chosen partition. None of the ranges is empty."""
    end_offsets = cluster.end_offsets([topic])
    held = {
        partition: range(offset_range.low, end_offsets[partition])
        for partition, offset_range in cluster.offset_ranges(list(end_offsets)).items()
    }
    longest = sorted(held, key=lambda partition: (-len(held[partition]), partition))
    chosen = [partition for partition in longest[:_MAX_PARTITIONS] if held[partition]]
    return {partition: held[partition][-(MAX_RECORDS // len(chosen)) :] for partition in chosen}


def _assign(consumer: Consumer, topic: str, offsets: dict[TopicPartition, range]) -> None:
    starts = [confluent_kafka.TopicPartition(*each, offsets[each].start) for each in offsets]
    consumer.incremental_assign(starts)
    # librdkafka would look for the topic's leaders only at its next whole second.
    with suppress(KafkaException):
        consumer.list_topics(topic, _POLL_SECONDS)
