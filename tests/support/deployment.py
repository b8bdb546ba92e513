"""A deployment on Apache Kafka: its topic, its worker processes and its snapshots."""

import itertools
import urllib.request
from contextlib import ExitStack

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from ksketch import Client
from ksketch.demo.process import WorkerProcess
from sketch_core.shard import Shard

_numbers = itertools.count()


def scrape(url, name):
    """The values of one metric's series."""
    with urllib.request.urlopen(url, timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    return [sample.value for family in families for sample in family.samples if sample.name == name]


class Deployment(ExitStack):
    def __init__(self, kafka, folder, partitions=3):
        super().__init__()
        self.kafka, self.folder = kafka, folder
        self.topic = f"moves-{next(_numbers)}"
        self.name = f"ksketch.{self.topic}"
        self.where = ["-b", kafka.address, "-t", self.topic]
        kafka.create_topic(self.topic, partitions)

    def launch(self, *flags, protocol="classic"):
        group = "session.timeout.ms=3000" if protocol == "classic" else "group.protocol=consumer"
        arguments = [
            *(self.where if "--config" not in flags else self.where[:2]),
            *("--checkpoint-dir", self.folder / "state", "--listen", "127.0.0.1:0", "-X", group),
            *flags,
        ]
        log = self.folder / f"worker-{next(_numbers)}.log"
        return self.enter_context(WorkerProcess([str(word) for word in arguments], log))

    def start(self, *flags, **options):
        worker = self.launch(*flags, **options)
        worker.wait_for("joining group")
        return worker

    def client(self, **options):
        return self.enter_context(Client(self.kafka.address, name=self.name, **options))

    def producer(self, **properties):
        always = {"bootstrap.servers": self.kafka.address, "enable.idempotence": True}
        return Producer(always | {"log_level": 0} | properties)

    def send(self, pairs, topic=None, **options):
        producer = self.producer()
        for key, value in pairs:
            producer.produce(topic or self.topic, str(value), key, **options)
        assert producer.flush(60) == 0

    def stored(self):
        """The counters of each partition's newest snapshot, added up."""
        folders = (self.folder / "state" / self.name / "default" / self.topic).iterdir()
        newest = (max(folder.glob("*.ksketch")).read_bytes() for folder in folders)
        first, *others = (Shard.from_bytes(snapshot).summaries.points for snapshot in newest)
        return sum(others, first)
