"""A worker with no broker and no threads: the real engine, store, views and responder."""

import json
from pathlib import Path

import confluent_kafka
from confluent_kafka import TIMESTAMP_CREATE_TIME, TIMESTAMP_NOT_AVAILABLE, KafkaError, Message
from prometheus_client import CollectorRegistry

from ksketch.event_metrics import Metrics
from ksketch.kafka.client_factory import ClientFactory
from ksketch.kafka.fetcher import Fetcher
from ksketch.kafka.group import GroupMember
from ksketch.kafka_types import GroupCommit, OffsetRange, TopicPartition
from ksketch.monitoring.shard_metrics import ShardCollector
from ksketch.monitoring.view_metrics import ViewCollector
from ksketch.query.responder import RequestMessage, Responder
from ksketch.query.view import StalenessTracker
from ksketch.query.view_builder import ViewBuilder
from ksketch.settings.model import DeploymentNames, Settings, SketchSettings
from ksketch.state.checkpoint import Checkpointer
from ksketch.state.engine import Engine
from ksketch.state.restore import PartitionRestorer, RestoreQueue
from ksketch.store.directory_store import DirectoryStore
from ksketch.store.snapshot_reader import ValidatingReader

TOPIC = "moves"


def sketch_settings(**settings):
    return SketchSettings(**{"topics": (TOPIC,), "epsilon": 0.001, **settings})


def messages(records, partition=0, start=0):
    """Make messages at consecutive offsets, from (key, value) or (key, value, timestamp).

    Whatever is not bytes or None is sent as its text.
    """

    def raw(value):
        return value if value is None or isinstance(value, bytes) else str(value).encode()

    return [
        Message(
            topic=TOPIC,
            partition=partition,
            offset=offset,
            key=raw(key),
            value=raw(value),
            timestamp=(TIMESTAMP_CREATE_TIME, *time) if time else (TIMESTAMP_NOT_AVAILABLE, -1),
        )
        for offset, (key, value, *time) in enumerate(records, start)
    ]


def event(code, partition=0, offset=0):
    """Make an error event as librdkafka does, with text where a record has its value."""
    error = KafkaError(code, "the broker's words")
    return Message(topic=TOPIC, partition=partition, offset=offset, value=b"5", error=error)


class Rig:
    """A worker's real parts, which a test drives step by step.

    The rig also stands in for both Kafka consumers and for the cluster. `ends` has the partitions'
    end offsets. `place` is the store: a folder or a MemoryTopic. Until a test lowers `high`, no
    partition counts as truncated.
    """

    def __init__(
        self,
        place,
        partitions=1,
        sketches=None,
        topic_id=None,
        accept_gaps=False,
        schema_registry=None,
        dead_letters=None,
        **settings,
    ):
        sketches = sketches or {"default": sketch_settings(**settings)}
        self.ends = dict.fromkeys(range(partitions), 0)
        self.first_offset, self.high, self.now = 0, 10**9, 0.0
        self.topic_ids = {TOPIC: topic_id} if topic_id else {}
        self.starts, self.group, self.known_end_offsets = {}, {}, {}
        self.registry = CollectorRegistry()
        self.store = DirectoryStore(place) if isinstance(place, Path) else place.store()
        self.settings = Settings(
            names=DeploymentNames("group"),
            sketches=sketches,
            properties={},
            accept_gaps=accept_gaps,
        )

        def clock():
            return self.now

        metrics = Metrics(self.registry, self.settings)
        clients = ClientFactory({"bootstrap.servers": "never-contacted"})
        self.reader = ValidatingReader(sketches, self.store, metrics)
        self.engine = Engine(sketches, schema_registry or {}, dead_letters)
        self.staleness = StalenessTracker()
        self.checkpointer = Checkpointer(self.engine, self.store, self, metrics, clock)
        self.restores = RestoreQueue(
            PartitionRestorer(self.settings, self.reader, self), metrics, clock
        )
        self.fetcher = Fetcher("group", clients, self.connect, self.engine, self.restores, self)
        self.member = GroupMember(
            "group", clients, self.engine, self.fetcher, self.checkpointer, metrics, clock
        )
        self.views = ViewBuilder(sketches, self.engine, self.reader, self, clock)
        self.responder = Responder(
            sketches, self, self.views, self.staleness, self.checkpointer, metrics, clock
        )
        self.registry.register(ShardCollector(self.engine, self.restores, self.fetcher, self))
        self.registry.register(ViewCollector(sketches, self.views, self.staleness))

    def offer(self, *partitions):
        """Assign the partitions, without running their restores."""
        self.member.on_assign(
            self, [confluent_kafka.TopicPartition(TOPIC, number) for number in partitions]
        )
        return self

    def restore(self):
        while self.restores.step():
            pass
        return self.ingest([])

    def assign(self, *partitions):
        return self.offer(*partitions).restore()

    def revoke(self, *partitions):
        self.member.on_revoke(
            self, [confluent_kafka.TopicPartition(TOPIC, number) for number in partitions]
        )

    def lose(self, *partitions):
        self.member.on_lost(
            self, [confluent_kafka.TopicPartition(TOPIC, number) for number in partitions]
        )

    def ingest(self, batch):
        self.now += 1
        self.fetcher.finish_poll(batch)
        self.member.poll(self)
        return self

    def drain(self, batch, between=lambda: None):
        """Let the fetcher poll the messages as a backlog. Call `between` before each batch."""
        self.backlog, self.between = list(batch), between
        while self.backlog:
            self.fetcher.poll()
        return self

    def consume(self, count, timeout):
        self.between()
        batch, self.backlog = self.backlog[:count], self.backlog[count:]
        return batch

    def checkpoint(self):
        return self.checkpointer.save(self.engine.owned_shards())

    def save_urgent(self):
        """Save the urgent shards, as the checkpoint thread would. Return their partitions."""
        urgent = self.checkpointer.urgent()
        assert self.checkpointer.save(urgent)
        return [owned_shard.partition.number for owned_shard in urgent]

    def shard(self, partition=0, sketch="default"):
        (owned_shard,) = (
            t for t in self.engine.owned_shards() if t.shard.id == (sketch, TOPIC, partition)
        )
        return owned_shard.shard

    def send(self, payload, key=None, age=0.0):
        return list(self.responder.replies([RequestMessage(key, payload, age)]))

    def query(self, **request):
        """Send a request. Return its reply, or None if the request is pending."""
        replies = self.send(json.dumps({"id": "q", **request}).encode())
        return json.loads(replies[0].payload) if replies else None

    def ready_replies(self):
        """Return the replies to those pending requests that can now be answered."""
        return [json.loads(reply.payload) for reply in self.responder.replies()]

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"ksketch_{name}", {"sketch": "default", **labels})

    # The methods of confluent-kafka's Consumer and of ClusterMetadata that the parts call.

    def incremental_assign(self, starts):
        self.starts |= {each.partition: each.offset for each in starts}

    def list_topics(self, topic, timeout):
        pass

    def commit(self, offsets, asynchronous):
        self.group |= {each.partition: each for each in offsets}

    @property
    def commits(self):
        return {number: commit.offset for number, commit in self.group.items()}

    def incremental_unassign(self, partitions):
        for each in partitions:
            del self.starts[each.partition]

    def connect(self):
        self.starts = {}
        return self

    def close(self):
        pass

    def poll(self, timeout):
        return None

    def get_watermark_offsets(self, partition, cached):
        return self.first_offset, self.ends[partition.partition]

    def last_commit(self, group, partition):
        commit = self.group.get(partition.number)
        return commit and GroupCommit(commit.offset, commit.metadata.split())

    def offset_range(self, partition):
        return OffsetRange(self.current_topic_id(TOPIC), self.first_offset, self.high)

    def current_topic_id(self, topic):
        return self.topic_ids.get(topic)

    def partitions(self, topics):
        return [TopicPartition(TOPIC, number) for number in self.ends]

    def end_offsets(self, topics):
        return {TopicPartition(TOPIC, number): end for number, end in self.ends.items()}
