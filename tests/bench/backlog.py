"""Fills a topic on Apache Kafka with a backlog, and times `ksketch run` while it reads it."""

import re
import tempfile
import time
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path

from ksketch import Emitter
from ksketch.query.view import view_of_export
from ksketch.settings.model import DeploymentNames
from sketch_core import Sketch
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment, scrape

from .measuring import Stopwatch
from .peers import install

PARTITIONS = 4
RECORDS_PER_FLUSH = 50_000
# With the default interval of 10 s, most runs would end before their first periodic checkpoint.
CHECKPOINT_SECONDS = 2
FIRST_COMMITS_SECONDS = 0.5
STARTUP_SECONDS = 300


@contextmanager
def broker(secured=False):
    with tempfile.TemporaryDirectory() as name, ApacheKafka(Path(name), secured=secured) as kafka:
        yield kafka, name


class MetricsText:
    """What one scrape says about a run. Prometheus' parser would take CPU time from the worker."""

    def __init__(self, text):
        updates = _values(text, "ksketch_shard_updates")
        self.partitions = len(updates)
        self.updates = int(sum(updates))
        self.checkpoints = int(sum(_values(text, "ksketch_checkpoints_total")))
        self.checkpoint_age = max(_values(text, "ksketch_checkpoint_age_seconds"), default=0)
        self.fetchers = re.findall(r'(?m)^ksketch_fetcher_info\{.*\bfetcher="(\w+)".* 1.0$', text)

    @classmethod
    def scrape(cls, url):
        with urllib.request.urlopen(url, timeout=30) as response:
            return cls(response.read().decode())


def _values(text, name):
    return [float(value) for value in re.findall(rf"(?m)^{name}\{{.* (\S+)$", text)]


def with_checkpoints(measurement, before, after, interval_seconds=CHECKPOINT_SECONDS):
    """Add what the metrics at the start and the end of a measurement say of its checkpoints.

    A worker also commits its first positions, so only a later checkpoint is surely a periodic one.
    """
    count = after.checkpoints - before.checkpoints
    latest_began_at = measurement.seconds - after.checkpoint_age
    has_periodic = (
        count > 0
        and measurement.seconds > interval_seconds
        and latest_began_at > FIRST_COMMITS_SECONDS
    )
    return measurement._replace(checkpoints=count, lacks_checkpoint=not has_periodic)


class Backlog(Deployment):
    """A topic of records in one format, with the sketch that a worker must build from them."""

    def __init__(
        self, kafka, folder, record_format, key_type="text", partitions=PARTITIONS, topic=None
    ):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), partitions, topic)
        self.flags = "--format", record_format, "--key-type", key_type
        self.partitions = partitions
        self.properties = {"bootstrap.servers": kafka.address}  # with which a peer connects
        self.expected = Sketch(key_type=key_type)
        self.last_export = None  # what the last `running_worker` stored
        if topic is None:
            self.callback(self._delete_topics, self.topic)

    @property
    def updates(self):
        return self.expected.updates

    def fill(self, stream, times=None, **properties):
        """Produce a `text` record for each update. `times` has their timestamps, by default now."""
        producer = self.producer(**{"linger.ms": 100} | properties)
        for start in range(0, len(stream), RECORDS_PER_FLUSH):
            stop = start + RECORDS_PER_FLUSH
            part = stream.part(start, stop)
            keys = list(map(str.encode, part.texts()))
            deltas = part.deltas.tolist()
            # The producer replaces a timestamp of 0 with the current time.
            timestamps = [0] * len(keys) if times is None else times[start:stop].tolist()
            for key, delta, timestamp in zip(keys, deltas, timestamps, strict=True):
                producer.produce(self.topic, text_value(key, delta), key, timestamp=timestamp)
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
    def new_deployment(self):
        """Take a name that has no state yet, and delete that name's topics after the block."""
        self.name = f"bench-{uuid.uuid4().hex[:8]}"
        yield
        names = DeploymentNames(self.name)
        self._delete_topics(names.state, names.control, names.replies)

    @contextmanager
    def running_worker(self, *flags, environment=None):
        """Start a worker with no state, and yield it and a client.

        Afterwards its stored counters are checked, so the block must wait until the worker has read
        the whole backlog.
        """
        with self.new_deployment():
            worker = self.start(*self.flags, "--name", self.name, *flags, environment=environment)
            with self.client(timeout_seconds=600) as client:
                yield worker, client
            assert worker.stop() == 0
            self.last_export = self.export()
            assert view_of_export(self.last_export, "default").sketch_pair.points == self.expected

    def time_worker(self, *flags, fetcher="batches", checkpoint_seconds=CHECKPOINT_SECONDS):
        """Time a worker, and check that it used `fetcher`. The batch fetcher is the default."""
        flags += "--checkpoint-interval", f"{checkpoint_seconds}s"
        if fetcher != "batches":
            flags += "--fetcher", fetcher
        with self.running_worker(*flags) as (worker, client):
            measurement, before, after = self._time_reading(worker, client, [fetcher])
        return with_checkpoints(measurement, before, after, checkpoint_seconds)

    def time_release(self, *flags):
        """Time a worker of the last release, which checkpoints only at its default interval."""
        environment = install.release_environment()
        with self.running_worker(*flags, environment=environment) as (worker, client):
            measurement, _, _ = self._time_reading(worker, client, fetchers=[])
        return measurement

    def wait_until_counting(self, worker):
        """Wait until the worker has restored every partition, and has counted its first records.

        Return a stopwatch that was started then, and the metrics of that moment. If the backlog is
        so short that half of it was gone by then, these are of the scrape before.
        """
        url = worker.metrics_url
        deadline = time.monotonic() + STARTUP_SECONDS
        latest = Stopwatch(worker.process.pid), MetricsText("")
        while time.monotonic() < deadline:
            stopwatch = Stopwatch(worker.process.pid)
            metrics = MetricsText.scrape(url)
            if metrics.updates > self.updates / 2:
                return latest
            latest = stopwatch, metrics
            if metrics.partitions == self.partitions and metrics.updates:
                return latest
            time.sleep(0.05)
        raise TimeoutError(f"the worker is not counting every partition:\n{worker.log}")

    def _time_reading(self, worker, client, fetchers):
        """Measure from the end of the worker's start-up until it replies to a `fresh` query.

        Return the measurement, and the metrics at its start and its end. Those must name exactly
        `fetchers`, which is empty for the release, since that has no such metric.
        """
        stopwatch, before = self.wait_until_counting(worker)
        assert before.fetchers in (fetchers, []), f"the wrong fetcher runs:\n{worker.log}"
        (info,) = client.info(fresh=True)["results"]
        measurement = stopwatch.stop(self.updates - before.updates)
        after = MetricsText.scrape(worker.metrics_url)
        assert after.fetchers == fetchers, f"the wrong fetcher ran:\n{worker.log}"
        assert info["updates"] == after.updates == self.updates
        return measurement, before, after

    def _delete_topics(self, *topics):
        for deleted in self.kafka.admin.delete_topics(list(topics)).values():
            deleted.result(60)


def json_value(key, delta):
    return b'{"key":"%s","delta":%d}' % (key, delta)


def text_value(_key, delta):
    return b"%d" % delta


def metric_sum(workers, name):
    """Scrape the workers, and add up every series of one metric."""
    return sum(sum(scrape(worker.metrics_url, name)) for worker in workers)
