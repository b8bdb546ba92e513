"""Backlogs on Apache Kafka, and `ksketch run` draining them."""

import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from ksketch import Emitter
from sketch_core import Sketch
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment, scrape

from .figures import Stopwatch

PARTITIONS = 4
CHUNK = 50_000
SCRAPE_SECONDS = 3


@contextmanager
def broker():
    with tempfile.TemporaryDirectory() as folder, ApacheKafka(Path(folder)) as kafka:
        yield kafka, folder


class Backlog(Deployment):
    """`one_pass` is what a worker's counters must be once it has read it all."""

    def __init__(self, kafka, folder, form, key_type="text"):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), PARTITIONS)
        self.flags = "--format", form, "--key-type", key_type
        self.form, self.one_pass = form, Sketch(key_type=key_type)
        self.snapshots = []  # how many each worker had saved by its last answer
        self.callback(lambda: kafka.admin.delete_topics([self.topic])[self.topic].result(60))

    @property
    def updates(self):
        return self.one_pass.updates

    def fill(self, stream, times=None):
        """With a record for each update."""
        self.stream, producer = stream, self.producer(**{"linger.ms": 100})
        for start in range(0, len(stream), CHUNK):
            part = stream.part(start, start + CHUNK)
            texts, numbers = list(map(str.encode, part.texts())), part.deltas.tolist()
            timestamps = (
                [0] * len(texts) if times is None else times[start : start + CHUNK].tolist()
            )
            for key, delta, at in zip(texts, numbers, timestamps, strict=True):  # 0 stands for now
                is_json = self.form == "json"
                value = b'{"key":"%s","delta":%d}' % (key, delta) if is_json else b"%d" % delta
                producer.produce(self.topic, value, key, timestamp=at)
            assert producer.flush(120) == 0
            self.one_pass.update(texts, numbers)
        return self

    def emit(self, columns):
        """With `packed` records of each pair of keys and deltas."""
        with Emitter(self.kafka.address, self.topic) as emitter:
            for keys, deltas in columns:
                emitter.update(keys, deltas)
                self.one_pass.update(keys, deltas)
        return self

    @contextmanager
    def draining(self, *flags):
        """A scraped worker of a new deployment, once assigned. It is checked at the end."""
        self.name += ".n"
        worker, done = self.start(*self.flags, "--name", self.name, *flags), threading.Event()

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
        self.snapshots.append(sum(scrape(worker.metrics_url, "ksketch_checkpoints_total")))
        assert worker.stop() == 0
        assert self.stored() == self.one_pass

    def ours(self, *flags):
        """From assignment to a fresh answer."""
        with self.draining(*flags) as (stopwatch, client):
            (info,) = client.info(fresh=True)["results"]
            measure = stopwatch.stop(self.updates)
        assert info["updates"] == self.updates
        return measure
