"""Fills a topic on Apache Kafka with a backlog, and times `ksketch run` while it reads it."""

import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from ksketch import Emitter
from sketch_core import Sketch
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment, scrape

from .measuring import Stopwatch

PARTITIONS = 4
RECORDS_PER_FLUSH = 50_000
SCRAPE_SECONDS = 3


@contextmanager
def broker():
    with tempfile.TemporaryDirectory() as folder, ApacheKafka(Path(folder)) as kafka:
        yield kafka, folder


class Backlog(Deployment):
    """A topic of records in one format, with the sketch that a worker must build from them."""

    def __init__(self, kafka, folder, record_format, key_type="text", partitions=PARTITIONS):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), partitions)
        self.flags = "--format", record_format, "--key-type", key_type
        self.record_format = record_format
        self.expected = Sketch(key_type=key_type)
        self.checkpoints_taken = []  # for each worker that has read the backlog
        self.callback(lambda: kafka.admin.delete_topics([self.topic])[self.topic].result(60))

    @property
    def updates(self):
        return self.expected.updates

    def fill(self, stream, times=None, value_of=None, **properties):
        """Produce one record for each update. `times` has their timestamps; the default is now.

        `value_of` makes a record's value from its key and delta, in place of the format's own.
        """
        self.stream = stream
        producer = self.producer(**{"linger.ms": 100} | properties)
        value_of = value_of or (_json_value if self.record_format == "json" else _text_value)
        for start in range(0, len(stream), RECORDS_PER_FLUSH):
            stop = start + RECORDS_PER_FLUSH
            part = stream.part(start, stop)
            keys = list(map(str.encode, part.texts()))
            deltas = part.deltas.tolist()
            # The producer replaces a timestamp of 0 with the current time.
            timestamps = [0] * len(keys) if times is None else times[start:stop].tolist()
            for key, delta, timestamp in zip(keys, deltas, timestamps, strict=True):
                producer.produce(self.topic, value_of(key, delta), key, timestamp=timestamp)
            assert producer.flush(120) == 0
            self.expected.update(keys, deltas)
        return self

    def emit(self, batches):
        """Produce `packed` records. Each batch is a pair of keys and deltas."""
        with Emitter(self.kafka.address, self.topic) as emitter:
            for keys, deltas in batches:
                emitter.update(keys, deltas)
                self.expected.update(keys, deltas)
        return self

    @contextmanager
    def running_worker(self, *flags):
        """Start a worker with no state. After its assignment, yield a stopwatch and a client.

        The worker is scraped while the block runs. Afterwards its stored counters are checked, so
        the block must wait until the worker has read the whole backlog.
        """
        self.name += ".n"
        worker = self.start(*self.flags, "--name", self.name, *flags)
        done = threading.Event()

        def keep_scraping():
            while not done.wait(SCRAPE_SECONDS):
                scrape(worker.metrics_url, "ksketch_records_total")

        scraper = threading.Thread(target=keep_scraping)
        worker.wait_for("counting from the start")
        stopwatch = Stopwatch(worker.process.pid)
        with self.client(timeout_seconds=600) as client:
            scraper.start()
            try:
                yield stopwatch, client
            finally:
                done.set()
                scraper.join()
        self.checkpoints_taken.append(metric_sum([worker], "ksketch_checkpoints_total"))
        assert worker.stop() == 0
        assert self.stored() == self.expected

    def time_worker(self, *flags):
        """Measure a worker from its partition assignment until it replies to a `fresh` query."""
        with self.running_worker(*flags) as (stopwatch, client):
            (info,) = client.info(fresh=True)["results"]
            measurement = stopwatch.stop(self.updates)
        assert info["updates"] == self.updates
        return measurement


def _json_value(key, delta):
    return b'{"key":"%s","delta":%d}' % (key, delta)


def _text_value(_key, delta):
    return b"%d" % delta


def metric_sum(workers, name):
    """Scrape the workers, and add up every series of one metric."""
    return sum(sum(scrape(worker.metrics_url, name)) for worker in workers)
