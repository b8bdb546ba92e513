"""Topics with every kind of record batch, and an exact account of what a consumer must get."""

import random
import time
from collections import defaultdict
from typing import NamedTuple

from confluent_kafka import TopicPartition as KafkaPartition
from confluent_kafka.admin import OffsetSpec

from ksketch.kafka_types import TopicPartition

from .producers import CODECS, Record
from .segments import stored_batches
from .waiting import wait_until

# The key and value of each bad record, and the reason for which `--format text` rejects it.
BAD = {(None, b"5"): "null_key", (b"k", b""): "empty", (b"k", b"five"): "not_a_number"}
_HEADERS = (
    (("trace", b"\x00\xff"),),
    (("twice", b"1"), ("twice", b"2"), ("null", None), ("empty", b""), ("café", b"x" * 200)),
)


class WrittenPartition:
    """An empty partition, and an account of what is written to it."""

    def __init__(self, kafka, topic, number):
        self.partition = TopicPartition(topic, number)
        self.start = 0
        self.high_watermark = 0
        self.committed = {}  # records by offset
        self._kafka = kafka
        self._uncommitted = defaultdict(dict)  # the same, for each producer in a transaction
        self._rng = random.Random(number)
        self._hour_ago = int(time.time() - 3600) * 1000

    @property
    def end(self):
        """The last stable offset."""
        return min([self.high_watermark, *map(min, self._uncommitted.values())])

    def readable(self, start=0):
        """Return the (offset, record) pairs that a consumer must get from this offset on."""
        end = self.end
        return sorted(pair for pair in self.committed.items() if start <= pair[0] < end)

    def batches(self):
        return stored_batches(self._kafka.partition_folder(*self.partition))

    def record(self, key, value, headers=()):
        """Return a record at a random time, so that times fall as often as they rise."""
        return Record(key, value, self._hour_ago - self._rng.randrange(10**6), headers)

    def updates(self, count, keys=1000):
        pairs = [(self._rng.randrange(keys), self._rng.randrange(-99, 10**4)) for _ in range(count)]
        return [self.record(b"sku-%d" % key, b"%d" % delta) for key, delta in pairs]

    def every_kind(self):
        """Return updates, tombstones and bad records, with and without headers, in any order."""
        records = self.updates(60)
        records += [self.record(key, value) for key, value in BAD]
        records += [self.record(key, None) for key in (b"sku-1", b"", None)]
        records += [self.record(key, b"3") for key in (b"", b"\xff\x00", b"long" * 100)]
        records += [self.record(b"sku-2", b"7", headers) for headers in _HEADERS]
        self._rng.shuffle(records)
        return records

    def send(self, producer, records):
        """Write one batch, which belongs to the producer's transaction if it is in one."""
        reports = producer.send(self.partition, records)
        account = self._uncommitted.get(producer, self.committed)
        for record, (offset, timestamp) in zip(records, reports, strict=True):
            assert offset == self.high_watermark
            account[offset] = record._replace(timestamp=timestamp)
            self.high_watermark += 1

    def send_in_transaction(self, producer, records):
        """Write one batch, in a new transaction unless the producer is in one."""
        if producer not in self._uncommitted:
            producer.begin()
            self._uncommitted[producer] = {}
        self.send(producer, records)

    def commit(self, producer):
        producer.commit()
        self.committed |= self._uncommitted.pop(producer)
        self._wait_for_marker()

    def abort(self, producer):
        producer.abort()
        del self._uncommitted[producer]
        self._wait_for_marker()

    def delete_below(self, offset):
        self._kafka.delete_records(*self.partition, below=offset)
        self.start = offset
        self.committed = dict(self.readable(offset))

    def compact(self, producer):
        """Have the broker's cleaner keep only each key's last record, in all that is written."""
        last_offsets = {record.key: offset for offset, record in self.readable()}
        self.committed = {offset: self.committed[offset] for offset in last_offsets.values()}
        size = self._kafka.stored_bytes(self.partition.topic)
        prompt = {
            "cleanup.policy": "compact",
            "segment.ms": "1",
            "min.cleanable.dirty.ratio": "0.0",
        }
        self._kafka.configure(self.partition.topic, prompt)
        # A later timestamp begins a new segment, and the cleaner takes only the ones before it.
        self.send(producer, [Record(b"newest", b"1", int(time.time()) * 1000)])
        folder = self._kafka.partition_folder(*self.partition)

        def cleaned():
            smaller = self._kafka.stored_bytes(self.partition.topic) < size
            return smaller and len(list(folder.glob("*.log"))) == 2

        wait_until(cleaned, "the cleaner has replaced the first segment")

    def _wait_for_marker(self):
        """Wait for the marker that ends a transaction, which the broker writes after answering."""
        self.high_watermark += 1

        def latest():
            request = {KafkaPartition(*self.partition): OffsetSpec.latest()}
            (found,) = self._kafka.admin.list_offsets(request).values()
            return found.result(30).offset

        wait_until(lambda: latest() == self.high_watermark, "the marker is written")


def new_partitions(kafka, topic, count, config=None):
    kafka.create_topic(topic, count)
    if config:
        kafka.configure(topic, config)
    return [WrittenPartition(kafka, topic, number) for number in range(count)]


class EveryKindOfBatch(NamedTuple):
    java_codecs: WrittenPartition
    librdkafka_codecs: WrittenPartition
    transactions: WrittenPartition
    open_transaction: WrittenPartition
    large_batch: WrittenPartition
    begins_in_mid_batch: WrittenPartition
    empty: WrittenPartition
    log_append_time: WrittenPartition
    compacted: WrittenPartition


def write_every_kind_of_batch(kafka, java, librdkafka):
    """Write three new topics. `java` and `librdkafka` each make a producer."""
    written = EveryKindOfBatch(
        *new_partitions(kafka, "batches", 7, {"max.message.bytes": "2000000"}),
        *new_partitions(kafka, "batches-appended", 1, {"message.timestamp.type": "LogAppendTime"}),
        *new_partitions(kafka, "batches-compacted", 1),
    )
    by_java = {codec: java(codec) for codec in CODECS}
    by_librdkafka = {codec: librdkafka(codec) for codec in CODECS}
    transactional = [
        java("none", transactional=True),
        librdkafka("lz4", transactional=True),
        java("zstd", transactional=True),
    ]
    _write_codecs(written.java_codecs, by_java.values())
    _write_codecs(written.librdkafka_codecs, by_librdkafka.values())
    _write_transactions(written.transactions, by_java["gzip"], *transactional)
    _write_compacted(written.compacted, by_java, by_librdkafka["snappy"], *transactional[:2])
    _write_open_transaction(written.open_transaction, by_java["none"], *transactional)
    _write_large_batch(written.large_batch, by_librdkafka["none"])
    for producer in by_java["none"], by_java["lz4"], by_librdkafka["zstd"]:
        for each in written.log_append_time, written.begins_in_mid_batch:
            each.send(producer, each.every_kind())
    written.begins_in_mid_batch.delete_below(100)
    return written


def _write_codecs(written, producers):
    for producer in producers:
        written.send(producer, written.every_kind())
        written.send(producer, written.updates(1))
        # snappy and lz4 cut this batch into several blocks.
        padded = written.record(b"padded", b"1", (("padding", b"0123456789" * 15_000),))
        written.send(producer, [*written.updates(5), padded, *written.updates(5)])


def _write_transactions(written, plain, first, second, third):
    """Interleave three producers' transactions. Each commits and aborts, in every order."""
    rng = random.Random(0)
    producers = [first, second, third]
    outcomes = {first: "ACCAAC", second: "CAACCA", third: "AACACC"}
    for number in range(6):
        for producer in rng.sample(producers, 3) + rng.sample(producers, 2):
            written.send_in_transaction(producer, written.updates(rng.randrange(1, 20)))
        written.send(plain, written.updates(3))
        for producer in rng.sample(producers, 3):
            end = written.commit if outcomes[producer][number] == "C" else written.abort
            end(producer)
    # One long aborted transaction spans whole ones of the others, and ends the partition.
    for end, producer in (written.commit, second), (written.abort, third), (written.commit, third):
        written.send_in_transaction(first, written.every_kind())
        written.send_in_transaction(producer, written.every_kind())
        end(producer)
    written.abort(first)


def _write_open_transaction(written, plain, first, second, third):
    """Leave `first` in a transaction, which hides even the committed records after its start."""
    written.send(plain, written.updates(10))
    written.send_in_transaction(second, written.updates(10))
    written.send_in_transaction(third, written.updates(10))
    written.send_in_transaction(first, written.updates(10))
    written.commit(second)
    written.abort(third)
    written.send(plain, written.updates(10))


def _write_large_batch(written, producer):
    padding = (("padding", bytes(100_000)),)
    written.send(producer, written.updates(10))
    written.send(producer, [record._replace(headers=padding) for record in written.updates(12)])
    written.send(producer, written.updates(10))


def _write_compacted(written, by_java, superseded, first, second):
    """Leave holes at the start, in the middle and at the end of batches, and an empty batch."""
    # The cleaner keeps the header of a producer's last batch, even with no record left.
    written.send(superseded, [written.record(b"replaced", b"1")] * 20)
    for producer in by_java.values():
        tombstones = [written.record(record.key, None) for record in written.updates(5, keys=150)]
        written.send(producer, written.updates(30, keys=150) + tombstones)
        written.send_in_transaction(first, written.updates(10, keys=150))
        written.send_in_transaction(second, written.updates(10, keys=150))
        written.abort(first)
        written.commit(second)
    last = [written.record(b"replaced", b"2"), *written.updates(30, keys=150)]
    written.send(by_java["none"], last)
    written.compact(by_java["none"])
