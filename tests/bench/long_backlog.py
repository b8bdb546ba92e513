"""Backlogs of tens of millions of records, made by repeating the batches of a produced sample.

A slow program and a fast one read the same batches, and differ only in how often those repeat.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from ksketch.errors import ClusterError
from tests.support.security import SCRAM_PASSWORD, USER
from tests.support.timed import MINUTE, START
from tests.support.waiting import wait_until

from . import segments
from .backlog import PARTITIONS, Backlog, text_value
from .streams import Stream

REPEATS = 30  # of a sample, in a backlog of `--records` records
SHORT_REPEATS = 2  # for the programs that read about a million records a second
LARGE_BATCH = 10_000  # the most records that librdkafka puts in a batch by default
HOUR = 60 * MINUTE
_BATCHES_MEASURED = 20_000
_LOAD_SECONDS = 300


@dataclass(frozen=True)
class Sample:
    """A stream, and how librdkafka's producer writes it. The name must tell samples apart."""

    name: str
    stream: Stream
    record_format: str = "text"
    value_of: Callable[[bytes, int], bytes] = text_value
    codec: str = "none"
    batch_records: int = LARGE_BATCH
    partitions: int = PARTITIONS
    # "repeating": each repeat has the same two minutes. "rising": REPEATS repeats fill an hour, in
    # order. "shuffled": each repeat is scattered over that hour.
    times: str = "repeating"

    @property
    def topic(self):
        keys = self.stream.title.replace(" ", "-")
        return f"{self.name}-{len(self.stream)}-{keys}"

    def timestamps(self):
        count = len(self.stream)
        if self.times == "shuffled":
            return START + np.random.default_rng(0).permutation(count) * HOUR // count
        return START + np.arange(count) * (HOUR // REPEATS) // count

    def produce(self, kafka):
        """Create the sample's own topic, and produce one record for each update."""
        kafka.create_topic(self.topic, self.partitions)
        producer = Producer(
            {
                "bootstrap.servers": kafka.address,
                "compression.codec": self.codec,
                "batch.num.messages": self.batch_records,
                "batch.size": 1_000_000,
                "linger.ms": 200_000,  # so only a full batch is sent before the flush
                "queue.buffering.max.messages": 0,  # no limit
                "max.in.flight": 1,  # keeps the order, without the sequence numbers of idempotence
            }
        )
        keys = map(str.encode, self.stream.texts())
        deltas = self.stream.deltas.tolist()
        for key, delta, timestamp in zip(keys, deltas, self.timestamps().tolist(), strict=True):
            producer.produce(self.topic, self.value_of(key, delta), key, timestamp=timestamp)
        assert producer.flush(_LOAD_SECONDS) == 0


class LongBacklog(Backlog):
    """A sample's batches, `repeats` times over. Its topic stays on the broker, for any later use.

    With `sasl_ssl`, workers and peers read it through that listener of the broker.
    """

    def __init__(self, kafka, folder, sample, repeats=REPEATS, *, sasl_ssl=False):
        topic = f"{sample.topic}-x{repeats}"
        self.sample = sample
        self.repeats = repeats
        self._data_folder = Path(folder, "data-1")
        existing = kafka.admin.list_topics(timeout=30).topics
        if sample.topic not in existing:
            sample.produce(kafka)
        if topic not in existing:
            self._create(kafka, topic)
        super().__init__(
            kafka, folder, sample.record_format, partitions=sample.partitions, topic=topic
        )
        self.expected = sample.stream.sketch(repeats)
        wait_until(self._is_loaded, f"{topic} has {self.updates:,} records", _LOAD_SECONDS, 0.5)
        if sasl_ssl:
            self.properties = _sasl_ssl_properties(kafka.security)
            self.where = ["-b", kafka.security.sasl_address, "-t", topic]
            self.flags += tuple(f"-X{name}={value}" for name, value in self.properties.items())

    @property
    def totals(self):
        """The distinct keys' numbers, and the exact total of each."""
        numbers, totals = self.sample.stream.totals
        return numbers, totals * self.repeats

    def measure_batches(self):
        """Return the mean records in a batch, and bytes for a record, from the broker's files.

        It reads the first batches of each segment, and checks their codec and their size.
        """
        batches = records = size = 0
        for partition in range(self.partitions):
            for data in segments.mapped_segments(self._data_folder / f"{self.topic}-{partition}"):
                for start, end, codec, count in islice(segments.headers(data), _BATCHES_MEASURED):
                    # librdkafka leaves a batch as it is if it is too small to shrink.
                    assert codec == self.sample.codec or count < 100
                    assert count <= self.sample.batch_records
                    batches += 1
                    records += count
                    size += end - start
        return records / batches, size / records

    def _is_loaded(self):
        with suppress(ClusterError):  # the broker leads no partition whose segments it is checking
            return self.end_of(self.topic) == self.updates
        return False

    def _create(self, kafka, topic):
        sample = self.sample
        period_ms = HOUR // REPEATS if sample.times == "rising" else 0
        for partition in range(sample.partitions):
            source = self._data_folder / f"{sample.topic}-{partition}"
            target = self._data_folder / f"{topic}-{partition}"
            segments.write_repeated(source, target, self.repeats, period_ms)
        kafka.admin.create_topics([NewTopic(topic, sample.partitions)])[topic].result(_LOAD_SECONDS)
        kafka.wait_for_partitions(topic, sample.partitions)


def _sasl_ssl_properties(security):
    return {
        "bootstrap.servers": security.sasl_address,
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(security.ca),
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": USER,
        "sasl.password": SCRAM_PASSWORD,
    }
