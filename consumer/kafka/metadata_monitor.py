"""Refreshes what a worker knows about the cluster, on a thread of its own.

Every few seconds it refreshes the store's listings, and the topics' partitions, ids and end
offsets, so that other threads can read them from a cache. On the same schedule it checks that the
state topic has not been deleted, and warns about updates that came too late for a time bucket.
"""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from sketch_core.worker_api import ShardId, TimeCoverage

from ..errors import ClusterError, StateError, StoreError
from ..event_metrics import Metrics
from ..kafka_types import same_topic
from ..logs import LogThrottle, log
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
    """The refresh loop. It also sets the metric that says whether Kafka can be reached."""

    settings: Settings
    cluster: ClusterAdmin
    store: SnapshotStore
    engine: Engine
    staleness: StalenessTracker
    metrics: Metrics

    def __post_init__(self) -> None:
        self._topic_ids_at_start = dict(self.cluster.topic_ids)
        self.metrics.kafka_up.set(1)

    def run(self, stopping: threading.Event) -> None:
        """Refresh until `stopping` is set. Raise StateError if the state topic is replaced."""
        try:
            self._refresh_until(stopping)
        finally:
            self.metrics.kafka_up.set(0)  # a plugin's metrics are still served after it fails

    def _refresh_until(self, stopping: threading.Event) -> None:
        """Refresh the metadata periodically, and report in `kafka_up` whether that works."""
        throttle = LogThrottle()
        late_data = LateDataMonitor(self.engine)
        failing = False
        while not stopping.is_set():
            late_data.check()
            try:
                self._refresh()
            except (ClusterError, StoreError) as error:
                throttle.warn("metadata", "%s", error)
                failing = True
            else:
                if failing:
                    log.info("the topics can be reached again")
                failing = False
            self.metrics.kafka_up.set(not failing)
            stopping.wait(_REFRESH_SECONDS)

    def _refresh(self) -> None:
        topics = self.settings.topics
        try:
            self._check_state_topic()
        except ClusterError:
            with suppress(StoreError):  # the store's clients must be polled even in an outage
                self.store.refresh()
            raise
        self.store.refresh()  # otherwise views could silently miss other workers' new snapshots
        requested_at = time.time()
        self.staleness.record_end_offsets(self.cluster.end_offsets(topics), requested_at)
        self.cluster.fetch_topic_ids(topics)
        self.cluster.end_offsets([self.settings.names.control])  # to detect a stalled consumer

    def _check_state_topic(self) -> None:
        """Create the state topic again if it is gone. Raise if it is not the one from the start."""
        if self.settings.checkpoint_dir:
            return
        topic = self.settings.names.state
        if not self.cluster.exists(topic):
            log.warning("topic %s is gone; keep this worker up until it is back", topic)
            prepare_state_topic(self.cluster, topic)
        topic_id = self.cluster.fetch_topic_ids([topic]).get(topic)
        if not same_topic(topic_id, self._topic_ids_at_start.get(topic)):
            for owned_shard in self.engine.owned_shards():
                owned_shard.forget_saves()  # so that the final checkpoint saves every shard in full
            raise StateError(
                f"topic {topic} has been deleted and created again, so this worker saves its "
                "shards into the new one and stops; start it again"
            )


class LateDataMonitor:
    """The source of warnings about updates whose time bucket is no longer kept."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._throttle = LogThrottle(period=300)
        self._late_counts: dict[ShardId, int] = {}  # as of the previous check

    def check(self) -> None:
        """Warn about each shard that has had late updates since the previous check."""
        for owned_shard in self._engine.owned_shards():
            with self._engine.lock:
                windows = owned_shard.shard.windows
                if windows is None:
                    continue
                late_count = windows.late
                kept_range = TimeCoverage.of(windows).kept
            shard_id = owned_shard.shard.id
            newly_late = late_count - self._late_counts.get(shard_id, 0)
            self._late_counts[shard_id] = late_count
            if newly_late > 0 and kept_range is not None:
                self._throttle.warn(
                    shard_id.sketch,
                    "%s: %d updates count only in the all-time totals, as its time buckets run "
                    "from %s to %s; raise --keep or, if those dates are wrong, see --reset-windows",
                    shard_id,
                    newly_late,
                    format_time(kept_range.since),
                    format_time(kept_range.until),
                )
