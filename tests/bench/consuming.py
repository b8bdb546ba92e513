"""`ksketch run` beside a consumer that does nothing, draining a backlog from Apache Kafka."""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sketch_core import Sketch
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment, scrape
from tests.support.streams import signed_zipf

from .figures import compare, memory_bytes, print_header, print_row

PARTITIONS = 4
CHUNK = 50_000


class Backlog(Deployment):
    def __init__(self, kafka, folder, form, keys, deltas, times=None):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), PARTITIONS)
        self.form, self.records, self.one_pass = form, len(keys), Sketch()
        producer = self.producer(**{"linger.ms": 100})
        for start in range(0, len(keys), CHUNK):
            texts = [b"user-%d" % key for key in keys[start : start + CHUNK].tolist()]
            numbers = deltas[start : start + CHUNK].tolist()
            stamps = [0] * len(texts) if times is None else times[start : start + CHUNK].tolist()
            for key, delta, at in zip(texts, numbers, stamps, strict=True):  # 0 stands for now
                json = b'{"key":"%s","delta":%d}' % (key, delta)
                value = json if form == "json" else b"%d" % delta
                producer.produce(self.topic, value, key, timestamp=at)
            assert producer.flush(120) == 0
            self.one_pass.update(texts, numbers)

    def ours(self, *flags):
        """Records a second from assignment to a fresh answer, and resident bytes at their peak."""
        self.name += ".next"  # a new deployment, which starts from nothing
        worker = self.start("--format", self.form, "--name", self.name, *flags)
        worker.wait_for("counting from the start")
        started = time.perf_counter()
        with self.client(timeout_seconds=600) as client:
            client.info(fresh=True)
        seconds = time.perf_counter() - started
        assert sum(scrape(worker.metrics_url, "ksketch_records_total")) == self.records
        peak = memory_bytes(worker.process.pid, "VmHWM")
        assert worker.stop() == 0
        assert self.stored() == self.one_pass
        return self.records / seconds, peak

    def attached(self, style):
        self.name += ".next"
        rate = self.theirs(style, self.name)
        assert self.stored() == self.one_pass
        return rate

    def theirs(self, style="consume", *name):
        peer = [sys.executable, "-m", f"{__package__}.idle_consumer"]
        seconds = subprocess.check_output(
            [*peer, self.kafka.address, self.topic, str(self.records), style, *name]
        )
        return self.records / float(seconds)


def report(rounds, records):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        kafka = stack.enter_context(ApacheKafka(folder))

        def backlog(form, keys, deltas):
            return stack.enter_context(Backlog(kafka, folder, form, keys, deltas))

        print_header(f"{records:,} records", "ksketch, M/s", "idle consumer, M/s", "ratio")
        for form in ("text", "json"):
            topic = backlog(form, *signed_zipf(0, records, 10**6))
            topic.theirs()  # warms the broker up
            rates = [(topic.ours()[0], topic.theirs()) for _ in range(rounds)]
            print_row(f"`{form}`", *compare(*zip(*rates, strict=True)))
            for style in ("consume", "poll") if form == "text" else ():
                rates = [(topic.attached(style), topic.theirs(style)) for _ in range(rounds)]
                print_row(f"`text`, plugin, `{style}`", *compare(*zip(*rates, strict=True)))

        print_header("records", "distinct keys", "the worker's peak memory, MB")
        for count, distinct in [(records // 4, 1000), (records, 1000), (records, records)]:
            topic = backlog("text", np.arange(count) % distinct, np.ones(count, np.int64))
            print_row(f"{count:,}", f"{distinct:,}", round(topic.ours()[1] / 1e6) or "not measured")
