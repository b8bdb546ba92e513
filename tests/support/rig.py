"""A worker with no broker and no threads: the real engine, store, views and responder."""

import json

from confluent_kafka import KafkaError, Message, TopicPartition
from prometheus_client import CollectorRegistry

from ksketch.collector import ShardCollector, ViewCollector
from ksketch.control.responder import Incoming, Responder
from ksketch.instruments import Instruments
from ksketch.kafka.clients import Clients
from ksketch.kafka.member import Member
from ksketch.records.runs import Partition
from ksketch.settings.model import SketchSettings
from ksketch.state.checkpoints import Checkpointer
from ksketch.state.directory import DirectoryStore
from ksketch.state.engine import Engine
from ksketch.state.restore import Restorer
from ksketch.state.view import Views

TOPIC = "moves"


def sketch_settings(**settings):
    return SketchSettings(**{"topics": (TOPIC,), "epsilon": 0.001, **settings})


def messages(pairs, partition=0, start=0):
    """Records at consecutive offsets. Whatever is not bytes or None is sent as its text."""

    def raw(value):
        return value if value is None or isinstance(value, bytes) else str(value).encode()

    return [
        Message(topic=TOPIC, partition=partition, offset=offset, key=raw(key), value=raw(value))
        for offset, (key, value) in enumerate(pairs, start)
    ]


def event(code, partition=0, offset=0):
    """As librdkafka makes them, with text where a record has its value."""
    error = KafkaError(code, "the broker's words")
    return Message(topic=TOPIC, partition=partition, offset=offset, value=b"5", error=error)


class Rig:
    """It also plays the consumer and the cluster, whose partitions end at `ends`."""

    def __init__(self, folder, partitions=1, sketches=None, topic_id=None, **settings):
        sketches = sketches or {"default": sketch_settings(**settings)}
        self.ends = dict.fromkeys(range(partitions), 0)
        self.first_offset, self.now = 0, 0.0
        self.starts, self.group = {}, {}
        self.registry = CollectorRegistry()
        self.store = DirectoryStore(folder)
        instruments = Instruments(self.registry, sketches)
        restorer = Restorer(sketches, self.store, {TOPIC: topic_id} if topic_id else {})
        self.engine = Engine(sketches, restorer)
        self.checkpointer = Checkpointer(self.engine, self.store, instruments)
        clients = Clients({"bootstrap.servers": "never-contacted"})
        self.member = Member("group", clients, self.engine, self.checkpointer, lambda: self.now)
        self.views = Views(sketches, self.engine, restorer)
        self.responder = Responder(
            sketches, self, self.views, self.checkpointer, instruments, lambda: self.now
        )
        self.registry.register(ShardCollector(self.engine, lambda: self.member.end_offsets))
        self.registry.register(ViewCollector(sketches, self, self.views))

    def assign(self, *partitions):
        self.member.on_assign(self, [TopicPartition(TOPIC, number) for number in partitions])
        self.ingest([])
        return self

    def revoke(self, *partitions):
        self.member.on_revoke(self, [TopicPartition(TOPIC, number) for number in partitions])

    def ingest(self, batch):
        self.now += 1
        self.member.ingest(self, batch)
        return self

    def checkpoint(self):
        return self.checkpointer.save(self.engine.tenures())

    def shard(self, partition=0, sketch="default"):
        (tenure,) = (t for t in self.engine.tenures() if t.shard.id == (sketch, TOPIC, partition))
        return tenure.shard

    def send(self, payload, key=None, age=0.0):
        return list(self.responder.replies([Incoming(key, payload, age)]))

    def ask(self, **request):
        """The reply, or None while the request is held."""
        replies = self.send(json.dumps({"id": "q", **request}).encode())
        return json.loads(replies[0].payload) if replies else None

    def settled(self):
        return [json.loads(reply.payload) for reply in self.responder.replies()]

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"ksketch_{name}", {"sketch": "default", **labels})

    def incremental_assign(self, starts):
        self.starts |= {each.partition: each.offset for each in starts}

    def commit(self, offsets, asynchronous):
        self.group |= {each.partition: each for each in offsets}

    @property
    def commits(self):
        return {number: commit.offset for number, commit in self.group.items()}

    def committed(self, partitions, timeout):
        return [self.group.get(p.partition, TopicPartition(TOPIC, p.partition)) for p in partitions]

    def get_watermark_offsets(self, partition, timeout=None, cached=False):
        return self.first_offset, self.ends[partition.partition]

    def partitions(self, topics):
        return list(self.end_offsets(topics))

    def end_offsets(self, topics):
        return {Partition(TOPIC, number): end for number, end in self.ends.items()}
