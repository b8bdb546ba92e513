"""Keeps up with the cluster: the topics' partitions, ids and ends, and the store.

Warns of updates that come too late for their shard's time buckets.
"""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from sketch_core.worker_api import ShardId, TimeCoverage

from ..errors import ClusterError, StateError, StoreError
from ..kafka_types import same_topic
from ..logs import LogThrottle, log
from ..metrics import Metrics
from ..query.view import StalenessTracker
from ..settings.model import Settings
from ..settings.values import format_time
from ..state.engine import Engine
from ..store.snapshot_store import SnapshotStore
from .admin import ClusterAdmin
from .internal_topics import prepare_state_topic

_REFRESH_SECONDS = 2


@dataclass
class MetadataMonitor:
    settings: Settings
    cluster: ClusterAdmin
    store: SnapshotStore
    engine: Engine
    staleness: StalenessTracker
    metrics: Metrics

    def __post_init__(self) -> None:
        self._state = [] if self.settings.checkpoint_dir else [self.settings.names.state]
        self._first_ids = dict(self.cluster.topic_ids)
        self.metrics.kafka_up.set(1)

    def run(self, stopping: threading.Event) -> None:
        try:
            self._keep_looking(stopping)
        finally:
            self.metrics.kafka_up.set(0)  # a plugin's metrics outlast its failure

    def _keep_looking(self, stopping: threading.Event) -> None:
        throttle, failing, lateness = LogThrottle(), False, LateDataMonitor(self.engine)
        while not stopping.is_set():
            lateness.check()
            try:
                self._look()
            except (ClusterError, StoreError) as error:
                throttle.warn("metadata", "%s", error)
                failing = True
            else:
                if failing:
                    log.info("the topics can be reached again")
                failing = False
            self.metrics.kafka_up.set(not failing)
            stopping.wait(_REFRESH_SECONDS)

    def _look(self) -> None:
        cluster, topics = self.cluster, self.settings.topics
        try:
            self._check_state_topic()
        except ClusterError:
            with suppress(StoreError):  # it keeps the store's clients drained in an outage
                self.store.refresh()
            raise
        self.store.refresh()  # or views could stop following the other workers unnoticed
        asked_at = time.time()
        self.staleness.record_end_offsets(cluster.end_offsets(topics), asked_at)
        cluster.fetch_topic_ids(topics)
        cluster.end_offsets([self.settings.names.control])  # for the listener to compare with

    def _check_state_topic(self) -> None:
        cluster = self.cluster
        for topic in self._state:
            if not cluster.exists(topic):
                log.warning("topic %s is gone; keep this worker up until it is back", topic)
                prepare_state_topic(cluster, topic)
            ids = cluster.fetch_topic_ids([topic])
            if not same_topic(ids.get(topic), self._first_ids.get(topic)):
                for owned_shard in self.engine.owned_shards():
                    owned_shard.forget_saves()  # so that the last checkpoint has all of every shard
                raise StateError(
                    f"topic {topic} has been deleted and created again, so this worker saves its "
                    "shards into the new one and stops; start it again"
                )


class LateDataMonitor:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._throttle = engine, LogThrottle(period=300)
        self._seen: dict[ShardId, int] = {}

    def check(self) -> None:
        for owned_shard in self._engine.owned_shards():
            with self._engine.lock:
                if (windows := owned_shard.shard.windows) is None:
                    continue
                late, kept = windows.late, TimeCoverage.of(windows).kept
            shard = owned_shard.shard.id
            before, self._seen[shard] = self._seen.get(shard, 0), late
            if late > before and kept is not None:
                self._throttle.warn(
                    shard.sketch,
                    "%s: %d updates count only in the all-time totals, as its time buckets run "
                    "from %s to %s; raise --keep or, if those dates are wrong, see --reset-windows",
                    *(shard, late - before, *map(format_time, kept)),
                )
