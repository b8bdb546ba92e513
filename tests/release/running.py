"""Workers and topics on Apache Kafka, reached only as a user reaches them."""

import itertools
import json
import os
import subprocess
import urllib.error
import urllib.request
from contextlib import closing, contextmanager

from confluent_kafka import Consumer, Producer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

import ksketch
from tests.support.apache_kafka import free_ports
from tests.support.commands import KSKETCH
from tests.support.waiting import wait_until

_numbers = itertools.count()


def new_name():
    """A name that no topic or deployment on the shared broker has."""
    return f"release-{next(_numbers)}"


def get(url):
    """The response's status, content type and text."""
    try:
        response = urllib.request.urlopen(url, timeout=30)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers.get_content_type(), response.read().decode()


def _without_settings():
    """The environment, less the variables that would change a worker's settings."""
    settings = {name for name in os.environ if name.startswith("KSKETCH_")} - {"KSKETCH_KERNEL"}
    return {name: value for name, value in os.environ.items() if name not in settings}


class Worker:
    """A `ksketch run` process with JSON logs. Leaving its context kills it."""

    def __init__(self, kafka, folder, name, flags, variables=None):
        self.name = name
        self._address = kafka.address
        self._log = folder / f"worker-{next(_numbers)}.log"
        listen = f"127.0.0.1:{free_ports(1)[0]}"
        self.url = f"http://{listen}"
        command = [*KSKETCH, "run", "-b", kafka.address, "--name", name, "--listen", listen]
        command += ["--log-format", "json", *map(str, flags)]
        environment = _without_settings() | (variables or {})
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log, env=environment)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def wait_until_ready(self):
        wait_until(self._is_ready, f"the worker of {self.name} is ready", pause=0.05)

    def client(self):
        self.wait_until_ready()
        return ksketch.Client(self._address, name=self.name)

    def metrics(self):
        _, _, text = get(f"{self.url}/metrics")
        return list(text_string_to_metric_families(text))

    def total(self, metric):
        """The sum of the metric's series, once there are some."""

        def values():
            samples = [sample for family in self.metrics() for sample in family.samples]
            return [sample.value for sample in samples if sample.name == metric]

        return sum(wait_until(values, f"the worker exports {metric}", timeout=20))

    def logs(self):
        """The lines that it has finished writing."""
        *lines, _ = self._log.read_text().split("\n")
        return [json.loads(line) for line in lines]

    def stop(self):
        """Send SIGTERM, and return the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def _is_ready(self):
        assert self.process.poll() is None, f"the worker has stopped:\n{self._log.read_text()}"
        try:
            status, _, _ = get(f"{self.url}/readyz")
        except OSError:
            return False
        assert status in {200, 503}, f"/readyz gives {status}"
        return status == 200


@contextmanager
def topics(kafka, partitions):
    """Create topics, and delete them afterwards."""
    created = []
    try:
        for topic, count in partitions.items():
            kafka.create_topic(topic, count)
            created.append(topic)
        yield
    finally:
        for topic in created:
            kafka.admin.delete_topics([topic])[topic].result(30)
            kafka.wait_for_partitions(topic, 0)


def send(kafka, records):
    """Write the records in order. One that names its offset must land on it."""
    producer = Producer(
        {"bootstrap.servers": kafka.address, "enable.idempotence": True, "log_level": 0}
    )
    faults = []

    def check(record):
        def on_delivery(error, message):
            if error or message.offset() != record.get("offset", message.offset()):
                faults.append((error, message.topic(), message.partition(), message.offset()))

        return on_delivery

    for record in records:
        producer.produce(
            record["topic"],
            record["value"],
            record.get("key"),
            partition=record.get("partition", 0),
            timestamp=record.get("timestamp", 0),
            headers=record.get("headers") or [],
            on_delivery=check(record),
        )
    assert producer.flush(60) == 0
    assert not faults


def consumer_of(kafka, group):
    """A consumer that commits only when it is told to, as a context that closes it."""
    properties = {"bootstrap.servers": kafka.address, "group.id": group, "log_level": 0}
    return closing(Consumer(properties | {"enable.auto.commit": False, "fetch.wait.max.ms": 10}))


def read(kafka, topic, partition=0, count=None):
    """The partition's first `count` messages, or all that it has now."""
    messages = []
    with consumer_of(kafka, "release-reader") as consumer:
        start = TopicPartition(topic, partition, 0)
        if count is None:
            _, count = consumer.get_watermark_offsets(start, timeout=30)
        consumer.assign([start])

        def has_all():
            messages.extend(consumer.consume(1000, 0.02))
            return len(messages) >= count

        wait_until(has_all, f"{topic} has {count} records")
    assert not any(message.error() for message in messages)
    return messages[:count]
