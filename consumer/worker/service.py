"""All of a worker but its poll loop: shards, checkpoints, the control topic and metrics.

Says at a worker's start what memory its shards will need, and refuses what cannot fit.
"""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from confluent_kafka import Consumer, KafkaException
from prometheus_client import CollectorRegistry

from ..errors import SettingsError, StateError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.control_topic import ControlConsumer
from ..kafka.dead_letters import DeadLetterTopic
from ..kafka.fetcher import Fetcher
from ..kafka.group import GroupMember
from ..kafka.internal_topics import (
    prepare_dead_letter_topic,
    prepare_message_topics,
    prepare_state_topic,
    warn_of_compaction,
)
from ..kafka.metadata_monitor import MetadataMonitor
from ..kafka.state_topic import open_store
from ..kafka_types import ClusterMetadata
from ..logs import log
from ..metrics import Metrics
from ..monitoring.shard_metrics import ShardCollector
from ..monitoring.view_metrics import ViewCollector
from ..query.protocol import OPS
from ..query.responder import Responder
from ..query.view import StalenessTracker
from ..query.view_builder import ViewBuilder
from ..settings.memory import estimate_memory, machine_memory
from ..settings.model import Settings
from ..state.checkpoint import Checkpointer
from ..state.engine import Engine
from ..state.restore import PartitionRestorer, RestoreQueue
from ..state.startup import prepare_snapshots
from ..store.snapshot_reader import ValidatingReader
from ..timing import run_with_timeout

_RESTORING_THREADS = 2  # so that one large or unreachable partition does not hold up the rest
_CLOSE_SECONDS = 5


class Service:
    """Its owner has `fetcher` poll, and in between has `member` poll the group's consumer."""

    def __init__(
        self, settings: Settings, clients: ClientFactory, registry: CollectorRegistry
    ) -> None:
        self._settings = settings
        sketches, names = settings.sketches, settings.names
        metrics = Metrics(registry, settings)
        for op in OPS:  # a series that starts at zero lets rate() see its first event
            metrics.queries.labels(op, "ok")
        topic = settings.dead_letter_topic_in_use
        dead_letters = None if topic is None else DeadLetterTopic(topic, clients)
        self._engine = engine = Engine(sketches, settings.schema_registry, dead_letters)
        self.cluster = cluster = _connect(settings, clients)
        with ExitStack() as stack:
            store = open_store(names, settings.checkpoint_dir, clients, cluster, stack)
            store.prepare()
            log.info("checkpoints go to %s every %g s", store, settings.checkpoint_interval)
            loader = ValidatingReader(sketches, store, metrics)
            prepare_snapshots(settings, loader, cluster)
            self._store_closer = stack.pop_all()

        staleness = StalenessTracker()
        self._checkpointer = checkpointer = Checkpointer(engine, store, cluster, metrics)
        self.restores = restores = RestoreQueue(
            PartitionRestorer(settings, loader, cluster), metrics
        )
        new_consumer = partial(clients.record_consumer, names.name)
        self.fetcher = fetcher = Fetcher(
            names.name, clients, new_consumer, engine, restores, cluster
        )
        self.member = GroupMember(names.name, clients, engine, fetcher, checkpointer, metrics)
        self._metadata_monitor = MetadataMonitor(
            settings, cluster, store, engine, staleness, metrics
        )
        views = ViewBuilder(sketches, engine, loader, cluster)
        self.new_responder = partial(
            Responder, sketches, cluster, views, staleness, checkpointer, metrics
        )
        self._control_consumer = ControlConsumer(names, clients, cluster, self.new_responder())
        registry.register(ShardCollector(engine, restores, fetcher, cluster))
        registry.register(ViewCollector(sketches, views, staleness))

        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._failure: Exception | None = None

    def start(self) -> None:
        interval = self._settings.checkpoint_interval
        self._spawn("checkpoints", lambda stopping: self._checkpointer.run(interval, stopping))
        self._spawn("control", self._control_consumer.run)
        self._spawn("watch", self._metadata_monitor.run)
        for _ in range(_RESTORING_THREADS):
            self._spawn("restores", self.restores.run)

    def check(self) -> None:
        """Raise what has stopped a background thread. The poll loop calls this."""
        if self._failure is not None:
            raise self._failure

    def stop(self) -> None:
        """Take the last checkpoint. Call it before the group is left, on the thread that polls."""
        self._stopping.set()
        self._engine.flush()
        started = time.monotonic()
        # One failure is enough: with the store down, each would take its whole timeout.
        if not all(
            self._checkpointer.save([owned_shard]) for owned_shard in self._engine.owned_shards()
        ):
            raise StateError(
                f"the last checkpoint failed: {self._checkpointer.failure_since(started)}. "
                "The next start reads the records since the one before it again"
            )

    def close(self, group: Consumer) -> None:
        """Leaving the group is a courtesy, and with the brokers down it could take minutes."""

        def leave() -> None:
            self._engine.close()
            # Not in the callback of `close`: librdkafka aborts if a commit reaches it too late.
            with suppress(KafkaException):
                self.member.set_assignment(group, frozenset())
            with suppress(KafkaException):
                group.close()
                self.fetcher.consumer.close()
            for thread in self._threads:
                thread.join()
            self._store_closer.close()

        run_with_timeout(_CLOSE_SECONDS, leave)

    def _spawn(self, name: str, work: Callable[[threading.Event], None]) -> None:
        def run() -> None:
            try:
                work(self._stopping)
            except Exception as error:  # noqa: BLE001 - `check` raises it
                self._failure = self._failure or error

        self._threads.append(threading.Thread(target=run, name=f"ksketch-{name}", daemon=True))
        self._threads[-1].start()


def check_inputs(settings: Settings, cluster: ClusterAdmin) -> int:
    """Look the topics of records up. Returns the bytes that their shards can need."""
    cluster.require(settings.topics)
    needed = check_memory(settings, cluster)
    warn_of_compaction(cluster, settings.topics)
    cluster.fetch_topic_ids(settings.topics)
    return needed


def _connect(settings: Settings, clients: ClientFactory) -> ClusterAdmin:
    cluster = ClusterAdmin(clients)
    cluster.connect(settings.topics[0])
    check_inputs(settings, cluster)
    if settings.checkpoint_dir is None:
        prepare_state_topic(cluster, settings.names.state)
        cluster.fetch_topic_ids([settings.names.state])
    prepare_message_topics(cluster, settings.names)
    if settings.dead_letter_topic_in_use is not None:
        prepare_dead_letter_topic(cluster, settings.dead_letter_topic_in_use)
    return cluster


def check_memory(settings: Settings, cluster: ClusterMetadata) -> int:
    """Returns the bytes that the shards can need."""
    needed = 0
    for name, sketch in settings.sketches.items():
        shards, size = len(cluster.partitions(sketch.topics)), estimate_memory(sketch)
        buckets = f", with {size.buckets} time buckets of {_shown(size.bucket)}" * bool(
            size.buckets
        )
        log.info("sketch %s: %d shards of %s each%s", name, shards, _shown(size.shard), buckets)
        needed += size.in_all(shards)
    log.info("the shards need up to %s of memory", _shown(needed))

    # Without windows, shards take their memory at once, and a lack of it shows at the start.
    windows = any(sketch.window for sketch in settings.sketches.values())
    limit, setter = settings.max_memory, "--max-memory allows"
    if limit is None and windows:
        limit, setter = machine_memory(), "this machine has"
    if limit is not None and needed > limit:
        remedy = "lower --keep, raise --window-epsilon" if windows else "raise --epsilon"
        raise SettingsError(
            f"the shards need up to {_shown(needed)} of memory, and {setter} {_shown(limit)}; "
            f"{remedy} or give a higher --max-memory. `ksketch size` helps to choose"
        )
    return needed


def _shown(size: int) -> str:
    return f"{size / 1e6:,.2f} MB"
