"""Java's producer and librdkafka's behind the same methods. Each `send` writes one batch."""

import itertools
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Producer

from .apache_kafka import POM, java_command
from .requirements import unavailable

CODECS = "none", "gzip", "snappy", "lz4", "zstd"  # in the order of their numbers in a batch

_SOURCE = Path(__file__).with_name("ScriptedProducers.java")
_names = itertools.count()


class Record(NamedTuple):
    key: bytes | None
    value: bytes | None
    timestamp: int
    headers: tuple = ()


def _properties(address, codec, transactional):
    """Return the properties that both producers know. Only a flush ends a batch."""
    properties = {
        "bootstrap.servers": address,
        "compression.type": codec,
        "enable.idempotence": "true",
        "linger.ms": 30_000,
        "batch.size": 2_000_000,
        "retry.backoff.ms": 20,
    }
    if transactional:
        properties["transactional.id"] = f"producer-{next(_names)}"
        properties["transaction.timeout.ms"] = 900_000  # the most that the broker allows
    return properties


class LibrdkafkaProducer:
    def __init__(self, address, codec="none", transactional=False):
        own = {"log_level": 0, "message.max.bytes": 2_000_000}
        self._producer = Producer(_properties(address, codec, transactional) | own)
        if transactional:
            self._producer.init_transactions(60)

    def send(self, partition, records):
        """Return the offset and the timestamp that the broker gave to each record."""
        reports = []
        self._producer.list_topics(partition.topic, 60)  # or it looks only at its next second
        for record in records:
            self._producer.produce(
                partition.topic,
                record.value,
                record.key,
                partition.number,
                on_delivery=lambda _, message: reports.append(message),
                timestamp=record.timestamp,
                headers=list(record.headers),
            )
        assert self._producer.flush(60) == 0
        assert not any(report.error() for report in reports)
        return [(report.offset(), report.timestamp()[1]) for report in reports]

    def begin(self):
        self._producer.begin_transaction()

    def commit(self):
        self._producer.commit_transaction(60)

    def abort(self):
        self._producer.abort_transaction(60)


@contextmanager
def java_process():
    """Run the one process that holds all of Java's producers. Java compiles it as it starts."""
    modules = subprocess.run(["java", "--list-modules"], capture_output=True, check=True).stdout
    if b"jdk.compiler" not in modules:
        unavailable("needs Java's module jdk.compiler: install openjdk-17-jre-headless, or a JDK")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(java_command(POM, _SOURCE), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


class JavaProducer:
    def __init__(self, process, address, codec="none", transactional=False):
        self._process = process
        self._name = next(_names)
        properties = _properties(address, codec, transactional) | {"max.request.size": 2_000_000}
        self._call("create", *itertools.chain(*properties.items()))
        if transactional:
            self._call("init")

    def send(self, partition, records):
        """Return the offset and the timestamp that the broker gave to each record."""
        for record in records:
            fields = [record.key, record.value]
            for name, value in record.headers:
                fields += [name.encode(), value]
            words = ["null" if field is None else f"x{field.hex()}" for field in fields]
            print(
                "send", self._name, *partition, record.timestamp, *words, file=self._process.stdin
            )
        return [tuple(map(int, word.split(","))) for word in self._call("flush").split()]

    def begin(self):
        self._call("begin")

    def commit(self):
        self._call("commit")

    def abort(self):
        self._call("abort")

    def _call(self, verb, *arguments):
        print(verb, self._name, *arguments, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, f"Java has stopped at {verb!r}; see its standard error"
        return answer
