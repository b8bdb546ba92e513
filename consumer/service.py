"""All of a worker but its poll loop: shards, checkpoints, the control topic and metrics."""

import threading
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry

from .collector import ShardCollector, ViewCollector
from .control.responder import Responder
from .errors import ClusterError, StateError
from .instruments import Instruments
from .kafka.clients import Clients
from .kafka.cluster import Cluster
from .kafka.listener import Listener
from .kafka.member import Member
from .logs import Throttle, log
from .settings.model import Settings
from .state.checkpoints import Checkpointer
from .state.directory import DirectoryStore
from .state.engine import Engine
from .state.restore import Restorer
from .state.view import Views

_METADATA_SECONDS = 5


class Service:
    """The owner of a consumer subscribes it with `member`'s callbacks, and feeds it batches."""

    def __init__(self, settings: Settings, clients: Clients, registry: CollectorRegistry) -> None:
        self._settings = settings
        sketches, names = settings.sketches, settings.names
        self._cluster = cluster = Cluster(clients)
        cluster.connect(settings.topics[0])
        cluster.require(settings.topics)
        store = DirectoryStore(settings.checkpoint_dir / names.name)
        cluster.create_missing([names.control, names.replies])
        log.info("checkpoints go to %s every %g s", store, settings.checkpoint_interval)

        restorer = Restorer(sketches, store, cluster.topic_ids(settings.topics))
        instruments = Instruments(registry, sketches)
        self._engine = engine = Engine(sketches, restorer)
        self._checkpointer = checkpointer = Checkpointer(engine, store, instruments)
        self.member = Member(names.name, clients, engine, checkpointer)
        views = Views(sketches, engine, restorer)
        responder = Responder(sketches, cluster, views, checkpointer, instruments)
        self._listener = Listener(names, clients, responder)
        registry.register(ShardCollector(engine, lambda: self.member.end_offsets))
        registry.register(ViewCollector(sketches, cluster, views))

        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._failure: Exception | None = None
        for name, sketch in sketches.items():
            shards = len(cluster.partitions(sketch.topics))
            megabytes = sketch.new_summaries().nbytes / 1e6
            log.info("sketch %s: %d shards of %.1f MB each", name, shards, megabytes)

    def start(self) -> None:
        interval = self._settings.checkpoint_interval
        self._spawn("checkpoints", lambda: self._checkpointer.run(interval))
        self._spawn("control", lambda: self._listener.run(self._stopping))
        self._spawn("metadata", self._watch_partitions)

    def check(self) -> None:
        """Raise what has stopped a background thread. The poll loop calls this."""
        if self._failure is not None:
            raise self._failure

    def stop(self) -> None:
        """Take the last checkpoint. Call it before the consumer is closed."""
        self._stopping.set()
        self._checkpointer.stop()
        started = time.monotonic()
        if not self._checkpointer.save(self._engine.tenures()):
            raise StateError(
                f"the last checkpoint failed: {self._checkpointer.failure_since(started)}. "
                "The next start reads the records since the one before it again"
            )

    def join(self, deadline: float) -> None:
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:  # noqa: BLE001 - `check` raises it
                self._failure = error

        self._threads.append(threading.Thread(target=run, name=f"ksketch-{name}", daemon=True))
        self._threads[-1].start()

    def _watch_partitions(self) -> None:
        throttle, failing = Throttle(), False
        while not self._stopping.wait(_METADATA_SECONDS):
            try:
                self._cluster.require(self._settings.topics)
            except ClusterError as error:
                throttle.warn("metadata", "%s", error)
                failing = True
            else:
                if failing:
                    log.info("the topics can be reached again")
                failing = False
